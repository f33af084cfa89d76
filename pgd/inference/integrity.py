"""Whether a prior's file still holds what was written."""

import hashlib
import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pgd.errors import require

POSITIVE = ("gaussian.scale", "inputs.scale", "archive.lengths", "archive.white")
VARIANCES = ("dense_variance", "tail_variance", "archive.weights")
ORTHONORMAL = ("basis_x", "basis_y", "dense_vectors")
ORTHONORMAL_TO = 0.01  # well above the rounding of half precision
ZEROED_BYTES = 2048  # half a disk's block; trained weights and modes never hold such a run of zeros


def digest(description: dict[str, Any], tensors: dict[str, Tensor] | None = None) -> str:
    """The SHA-256 of a description, and of any tensors in the order of their names."""
    hashed = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for name, value in sorted((tensors or {}).items()):
        hashed.update(f"{name}{value.dtype}{tuple(value.shape)}".encode())
        hashed.update(value.reshape(-1).view(torch.uint8).numpy().data)
    return hashed.hexdigest()


def check_whole(path: Path, description: dict[str, Any], tensors: dict[str, Tensor], checksum: str | None) -> None:
    """By its `checksum`. A file from before there were any is checked for values that no training gives."""
    if checksum:
        fault = "its checksum differs" * (digest(description, tensors) != checksum)
    else:
        trained = description["training"].get("steps", 0) > 1
        mean, varying = tensors["gaussian.mean"], tensors["gaussian.varying"]
        fault = "a block of gaussian.mean is zeroed" * (trained and _has_zeroed_block(mean[varying]))
        fault = fault or next(filter(None, (_fault(name, value, trained) for name, value in tensors.items())), "")
    require(not fault, f"The prior {path} is damaged: {fault}. Copy it again, or train it anew.")


def _fault(name: str, value: Tensor, trained: bool) -> str:
    if not value.isfinite().all():
        return f"{name} is not finite"
    if (name in POSITIVE and value.min() <= 0) or (name.endswith(VARIANCES) and value.min() < 0):
        return f"{name} has values that no variance can have"
    if name.endswith(ORTHONORMAL) and (value.float().square().sum(-1) - 1).abs().max() > ORTHONORMAL_TO:
        return f"{name} is no longer orthonormal"
    if name in ("archive.values", "gaussian.dense_index") and (value.diff() <= 0).any():
        return f"{name} is out of order"
    # The head's weights for a field that never varies stay at zero.
    learned = name == "archive.modes" or (trained and name.startswith("network.") and "head" not in name)
    return f"a block of {name} is zeroed" if learned and _has_zeroed_block(value) else ""


def _has_zeroed_block(value: Tensor) -> bool:
    """A tensor that is all zeros is as it was made."""
    edges = torch.cat([torch.tensor([-1]), value.flatten().nonzero()[:, 0], torch.tensor([value.numel()])])
    return len(edges) > 2 and bool((edges.diff().max() - 1) * value.element_size() >= ZEROED_BYTES)
