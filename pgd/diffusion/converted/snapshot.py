"""The plan and the weights of the network in an EDM snapshot, after checking that it is one that pgd builds."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pgd.diffusion.converted.song import SongUNet
from pgd.diffusion.converted.unpickling import Record, read_snapshot
from pgd.errors import PgdError, require

CLASSES = ("EDMPrecond", "SongUNet", "PositionalEmbedding", "ModuleDict", "UNetBlock", "Conv2d", "Linear", "GroupNorm")
FIXED = {
    "label_dim": 0,
    "endpoint": True,
    "max_positions": 10000,
    "adaptive_scale": False,
    "fused_resample": False,
    "skip_scale": math.sqrt(0.5),
    "eps": 1e-6,
}


def read_network(path: Path) -> tuple[dict[str, Any], dict[str, Tensor], int]:
    """The plan and the weights of a `SongUNet`, and the resolution that it was trained at."""
    content = read_snapshot(path)
    try:
        parts = dict(_walk(content["ema"]))
        for name, part in parts.items():
            _check(path, name, part)
        weights = {
            f"{name}.{key}".removeprefix("model."): value.float()
            for name, part in parts.items()
            for key, value in part.state["_parameters"].items()
            if value is not None and name != "model.map_augment"
        }
        embedding, features = weights["map_layer0.weight"].shape
        top = parts[""].state
        plan = dict(channels=top["img_channels"], features=features, embedding=embedding, sigma_data=top["sigma_data"])
        for side in ("enc", "dec"):
            layers = parts[f"model.{side}"].state["_modules"]
            plan[side] = {name: _layer(f"{side}.{name}", layer, weights) for name, layer in layers.items()}
        with torch.device("meta"):
            network, resolution = SongUNet(plan), int(top["img_resolution"])
            network(torch.empty(1, plan["channels"], resolution, resolution), torch.ones(1))
        shapes = [{name: value.shape for name, value in own.items()} for own in (weights, network.state_dict())]
    except (KeyError, IndexError, TypeError, AttributeError, ValueError, RuntimeError, ZeroDivisionError) as error:
        raise PgdError(f"{path} does not hold an EDMPrecond round a SongUNet under `ema` ({error!r:.80}).") from error
    require(shapes[0] == shapes[1], f"{path} has layers that a standard SongUNet lacks, which pgd does not support.")
    return plan, weights, resolution


def _walk(record: Record, name: str = "") -> Iterator[tuple[str, Record]]:
    yield name, record
    for key, part in record.state["_modules"].items():
        if part is not None:
            yield from _walk(part, f"{name}.{key}".lstrip("."))


def _check(path: Path, name: str, part: Record) -> None:
    def supported(condition: object, what: str) -> None:
        scope = "It converts the DDPM++ networks of EDM only."
        require(condition, f"{path} has {what}, which pgd does not support. {scope}")

    supported(part.class_name in CLASSES, f"a {part.class_name[:60]}")
    side_path = name.endswith(("aux_down", "aux_skip", "aux_residual", "aux_up"))
    supported(not side_path, f"a skip or residual path ({name})")
    for key in set(FIXED) & set(part.state):
        what = "class labels" if key == "label_dim" else f"{key} = {part.state[key]}"
        supported(math.isclose(part.state[key], FIXED[key], rel_tol=1e-6), what)
    supported(part.state.get("num_heads", 0) <= 1, "several attention heads")
    if part.class_name == "GroupNorm":
        width = len(part.state["_parameters"]["weight"])
        supported(part.state["num_groups"] == min(32, width // 4), f"{part.state['num_groups']} groups in {name}")
    if (taps := part.state["_buffers"].get("resample_filter")) is not None:
        supported(taps.numel() == 4 and (taps == 0.25).all(), "a resampling filter other than [1, 1]")


def _layer(name: str, layer: Record, weights: dict[str, Tensor]) -> Any:
    if layer.class_name != "UNetBlock":
        return weights[f"{name}.weight"].shape[name.endswith("aux_conv")]
    outputs, inputs = weights[f"{name}.conv0.weight"].shape[:2]
    first = layer.state["_modules"]["conv0"].state
    return {
        "inputs": inputs,
        "outputs": outputs,
        "resample": "up" if first["up"] else "down" if first["down"] else "",
        "skip": f"{name}.skip.weight" in weights,
        "attention": f"{name}.qkv.weight" in weights,
    }
