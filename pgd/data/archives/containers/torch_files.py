"""Tensors saved by torch, loaded without running code."""

import pickle
import zipfile
from pathlib import Path

import torch

from pgd.data.archives.arrays import Array, Arrays
from pgd.errors import PgdError


def opens(path: Path, head: bytes) -> bool:
    return path.suffix.lower() in (".pt", ".pth")


def arrays(path: Path) -> Arrays:
    try:
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        raise PgdError(
            f"{path} is damaged or holds more than tensors, and is not safe to load. Save a dict of tensors."
        ) from error
    found = {
        str(name): (value.float() if value.dtype == torch.bfloat16 else value).detach().numpy()
        for name, value in (content if isinstance(content, dict) else {"data": content}).items()
        if isinstance(value, torch.Tensor) and value.ndim
    }
    return {name: Array(values.shape, values.dtype, values.__getitem__) for name, values in found.items()}
