"""Counts the operations at which the host would wait for a GPU to finish its queue."""

import sys
from collections import Counter

import torch
from second_device import INDEXING, SecondDevice, tensors_in
from torch.utils._python_dispatch import TorchDispatchMode

READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "__format__", "__contains__", "equal"}
SIZED_BY_VALUES = {"nonzero", "argwhere", "unique", "unique_consecutive", "masked_select", "bincount"}
CHECKED_FOR_FAILURE = {"cholesky", "eigh", "eigvalsh", "svd", "solve", "inv", "pinv", "lstsq", "lu_factor"}
COPIES = {"to", "cpu", "tensor", "as_tensor", "new_tensor"}
NOT_OURS = ("torch.", "host_waits.", "second_device.")


class HostWaits(SecondDevice):
    """`waits` counts, by line of source, each read of a value or a size from the second device, and each blocking copy
    in either direction.
    """

    def __init__(self):
        super().__init__()
        self.waits = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "").removeprefix("linalg_")
        if name in ("grad", "backward"):
            with InBackward(self):
                return super().__torch_function__(function, types, args, kwargs)
        result = super().__torch_function__(function, types, args, kwargs)
        if self._waits(name, args, kwargs or {}, result):
            self.count()
        return result

    def count(self):
        frame = sys._getframe()
        while f"{frame.f_globals['__name__']}.".startswith(NOT_OURS):
            frame = frame.f_back
        self.waits[f"{frame.f_globals['__name__']}:{frame.f_lineno}"] += 1

    def _waits(self, name, args, kwargs, result):
        def is_far(part):
            return isinstance(part, torch.Tensor) and self.far(part)

        if name in INDEXING:  # the host reads a mask's size and a single index, and sends its own indices
            indices = args[1] if isinstance(args[1], tuple) else (args[1],)
            read = any(is_far(index) and (index.dtype == torch.bool or not index.ndim) for index in indices)
            sent = any(
                not is_far(index) and (isinstance(index, list) or getattr(index, "ndim", 0)) for index in indices
            )
            return is_far(args[0]) and (read or sent)
        if name in COPIES:
            return is_far(args[name == "new_tensor"]) != is_far(result) and not kwargs.get("non_blocking")
        if name == "repeat_interleave":
            return is_far(args[:2][-1]) and "output_size" not in kwargs
        finds = name == "where" and len(args) + len(kwargs) == 1
        return (finds or name in READS | SIZED_BY_VALUES | CHECKED_FOR_FAILURE) and any(map(is_far, tensors_in(args)))


class InBackward(TorchDispatchMode):
    """A backward pass hides its calls from the imitation, so there every read counts, on whichever device."""

    def __init__(self, counter):
        super().__init__()
        self.counter = counter

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in ("_local_scalar_dense", "is_nonzero", "nonzero", "equal"):
            self.counter.count()
        return function(*args, **(kwargs or {}))
