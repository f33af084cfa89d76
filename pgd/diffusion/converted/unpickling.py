"""Reads an EDM snapshot as plain data. Every global that it may name has a stand-in, so nothing in it can run."""

import io
import pickle
import re
from collections import OrderedDict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgd.errors import PgdError


class Record:
    """An object of the file: the name of its class, and its `__dict__`."""

    class_name = "ModuleDict"
    state: Any = None

    def __setstate__(self, state: Any) -> None:
        self.state = state


def read_snapshot(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            return _Unpickler(file).load()
    except _Forbidden as error:
        raise PgdError(
            f"{path} names {error}, which no EDM snapshot holds. It was not loaded, and nothing ran."
        ) from None
    except (PermissionError, KeyboardInterrupt):
        raise
    except Exception as error:  # a damaged pickle fails in any of the stand-ins, or in pickle itself
        raise PgdError(f"{path} is truncated or is not an EDM snapshot. Download it again.") from error


class _Forbidden(Exception):
    pass


def _object(description: dict[str, Any]) -> Record:
    record = Record()
    record.class_name, record.state = str(description["class_name"]), description["state"]
    return record


def _storage(content: bytes) -> Tensor:
    try:
        storage = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        if named := re.search(r"GLOBAL ([\w.]+)", str(error)):
            raise _Forbidden(named[1]) from error
        raise
    return torch.empty(0, dtype=storage.dtype).set_(storage)


def _dtype(code: str, *_: Any) -> Record:
    record = Record()
    record.class_name = code
    return record


def _scalar(dtype: Record, content: bytes) -> Any:
    kind = np.dtype(dtype.class_name)
    return np.frombuffer(content, kind)[0].item() if kind.kind in "biuf" else None


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        # Made anew each time, as a pickle can set attributes on whatever it is given.
        stand_ins = {
            "torch_utils.persistence._reconstruct_persistent_obj": lambda description: _object(description),
            "collections.OrderedDict": OrderedDict,
            "builtins.set": set,
            "dnnlib.util.EasyDict": type("EasyDict", (dict,), {}),
            "torch.nn.modules.container.ModuleDict": type("ModuleDict", (Record,), {}),
            "torch._utils._rebuild_parameter": lambda tensor, *_: tensor,
            "torch._utils._rebuild_tensor_v2": lambda flat, offset, size, stride, *_: Tensor.as_strided(
                flat, size, stride, offset
            ),
            "torch.storage._load_from_bytes": lambda content: _storage(content),
            "numpy.dtype": lambda *arguments: _dtype(*arguments),
            "numpy._core.multiarray.scalar": lambda *arguments: _scalar(*arguments),
            "numpy.core.multiarray.scalar": lambda *arguments: _scalar(*arguments),
        }
        if f"{module}.{name}" not in stand_ins:
            raise _Forbidden(f"{module}.{name}"[:200])
        return stand_ins[f"{module}.{name}"]
