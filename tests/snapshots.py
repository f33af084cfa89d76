"""Writes pickles in the layout of EDM's snapshots, round a network of pgd's own."""

import math
import pickle
import sys
import types
from collections import OrderedDict
from unittest.mock import patch

import numpy as np
import torch

from pgd.diffusion.converted.song import Block, SongUNet


def small_network(widths=(8, 12), attention=(1,)):
    def block(inputs, outputs, resample="", attends=False):
        skip = inputs != outputs or bool(resample)
        return {"inputs": inputs, "outputs": outputs, "resample": resample, "skip": skip, "attention": attends}

    enc, dec, kept = {"0_conv": widths[0]}, {}, [widths[0]]
    for level, width in enumerate(widths):
        enc |= {f"{level}_down": block(kept[-1], kept[-1], "down")} if level else {}
        enc[f"{level}_block0"] = block(kept[-1], width, attends=level in attention)
        kept += kept[-1:] * bool(level) + [width]
    current = widths[-1]
    for level, width in reversed(list(enumerate(widths))):
        bottom = level == len(widths) - 1
        dec[f"{level}_{'in0' if bottom else 'up'}"] = block(current, current, "" if bottom else "up")
        for number in (0, 1):
            dec[f"{level}_block{number}"], current = block(current + kept.pop(), width), width
    dec |= {"0_aux_norm": current, "0_aux_conv": current}
    torch.manual_seed(0)
    return SongUNet({"channels": 2, "features": 8, "embedding": 16, "sigma_data": 0.5, "enc": enc, "dec": dec})


def _reconstruct_persistent_obj(description):
    raise AssertionError("the format's own loader must never run")


_reconstruct_persistent_obj.__module__ = "torch_utils.persistence"


class Persistent:
    def __init__(self, class_name, parameters=(), modules=(), **state):
        own = {"_parameters": OrderedDict(parameters), "_buffers": OrderedDict(), "_modules": OrderedDict(modules)}
        self.description = {"class_name": class_name, "module_src": "raise SystemExit", "state": own | state}

    def __reduce__(self):
        return _reconstruct_persistent_obj, (self.description,)


def _described(module, resample=""):
    children = {
        name: _described(child, getattr(module, "resample", ""))
        for name, child in module.named_children()
        if list(child.parameters())
    }
    state = {"up": resample == "up", "down": resample == "down"}
    state |= {"num_groups": module.num_groups} if isinstance(module, torch.nn.GroupNorm) else {}
    state |= {"skip_scale": np.float64(math.sqrt(0.5))} if isinstance(module, Block) else {}
    name = "UNetBlock" if isinstance(module, Block) else type(module).__name__
    return Persistent(name, module.named_parameters(recurse=False), children, **state)


def write_snapshot(path, network, resolution=16, class_name="EDMPrecond", extra=None, **state):
    top = {"img_resolution": resolution, "img_channels": 2, "label_dim": 0, "sigma_data": 0.5} | state
    persistence = types.SimpleNamespace(_reconstruct_persistent_obj=_reconstruct_persistent_obj)
    with patch.dict(sys.modules, {"torch_utils": persistence, "torch_utils.persistence": persistence}):
        ema = Persistent(class_name, modules={"model": _described(network)}, **top)
        path.write_bytes(pickle.dumps({"ema": ema, "loss_fn": extra}))
    return path
