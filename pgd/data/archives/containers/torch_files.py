"""Tensors saved by torch, loaded without running code."""

import pickle
import zipfile
from pathlib import Path

import torch

from pgd.data.archives.arrays import Array, Arrays
from pgd.errors import PgdError

SUFFIXES = (".pt", ".pth")


def opens(path: Path, head: bytes) -> bool:
    """Before version 1.6, torch wrote a bare pickle."""
    pickled = head[:1] == b"\x80" and path.suffix.lower() in SUFFIXES
    return pickled or (head.startswith(b"PK") and b"/data.pkl" in head)


def arrays(path: Path) -> Arrays:
    try:
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        raise PgdError(
            f"{path} is damaged or holds more than tensors, and is not safe to load. Save a dict of tensors."
        ) from error
    return {
        str(name): Array.of((value.float() if value.dtype == torch.bfloat16 else value).detach().numpy())
        for name, value in (content if isinstance(content, dict) else {"data": content}).items()
        if isinstance(value, torch.Tensor) and value.ndim
    }
