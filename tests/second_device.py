"""An imitated second device. Its tensors compute on the CPU, and any mix with the CPU's own fails, as on a GPU.

So does a draw on it from a generator, all of which are the CPU's.
"""

import weakref

import torch
from torch.overrides import TorchFunctionMode

FAR, CPU = torch.device("cpu", 1), torch.device("cpu")
INDEXING = ("__getitem__", "__setitem__")


def tensors_in(nested):
    if isinstance(nested, list | tuple):
        return [tensor for part in nested for tensor in tensors_in(part)]
    return [nested] if isinstance(nested, torch.Tensor) else []


class SecondDevice(TorchFunctionMode):
    """Inside it, the device `FAR` is the second one. A tensor is on it if its storage is marked."""

    def __init__(self):
        super().__init__()
        self.storages = weakref.WeakSet()

    def far(self, tensor):
        return tensor.untyped_storage() in self.storages

    def mark(self, result):
        self.storages.update(tensor.untyped_storage() for tensor in tensors_in(result))
        return result

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__" and function.__self__ is torch.Tensor.device:
            return FAR if self.far(args[0]) else CPU
        if name in ("to", "cpu"):
            return self._move(name, args, kwargs)
        if name in ("__set__", "_has_compatible_shallow_copy_type", "__deepcopy__", "_parse_to", "copy_"):
            result = function(*args, **kwargs)
            return self.mark(result) if name == "__deepcopy__" and self.far(args[0]) else result
        tensors = tensors_in([*args, *kwargs.values()])
        far = any(map(self.far, tensors))
        drawn_far = far if kwargs.get("device") is None else torch.device(kwargs["device"]) == FAR
        assert not (drawn_far and kwargs.get("generator")), (
            f"{name} draws on the second device with the CPU's generator"
        )
        if kwargs.get("device") is not None:
            wanted, kwargs["device"] = torch.device(kwargs["device"]) == FAR, CPU
            result = function(*args, **kwargs)
            return result if wanted == self.far(result) else self.mark(result.clone()) if wanted else result.clone()
        if far:
            if name in ("numpy", "__array__"):
                raise TypeError("a tensor on the second device was turned into an array")
            # As on a GPU, single numbers and indices may stay on the CPU.
            checked = [args[0], *args[2:]] if name in INDEXING else tensors
            stray = [own for own in checked if isinstance(own, torch.Tensor) and own.ndim and not self.far(own)]
            assert not stray, f"{name} mixes devices"
        result = function(*args, **kwargs)
        return self.mark(result) if far else result

    def _move(self, name, args, kwargs):
        tensor, like = args[0], next((own for own in args[1:] if isinstance(own, torch.Tensor)), None)
        copy = kwargs.pop("copy", False)
        device, dtype, _, layout = (
            (CPU, None, None, None) if name == "cpu" else torch._C._nn._parse_to(*args[1:], **kwargs)
        )
        wanted = self.far(like) if like is not None else self.far(tensor) if device is None else device == FAR
        moved = tensor.to(
            dtype or tensor.dtype,
            copy=copy or wanted != self.far(tensor),
            memory_format=layout or torch.preserve_format,
        )
        return self.mark(moved) if wanted else moved
