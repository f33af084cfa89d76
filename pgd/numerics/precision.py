"""Keeps the caller's global torch settings out of the solvers and the sensor system."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

from pgd.errors import warn


@contextmanager
def full_precision() -> Iterator[None]:
    """Float32 products and convolutions keep all their digits. TF32 has three, which an ill-conditioned system cannot
    spare, and cuDNN uses it by default.
    """
    backends: Any = torch.backends
    kinds = backends.cuda.matmul, backends.mkldnn.matmul, backends.mkldnn.conv, backends.cudnn.conv, backends.cudnn.rnn
    chosen = [kind.fp32_precision for kind in kinds]
    # torch keeps older, overall settings beside these, and refuses to tell them where the two disagree.
    overall, cudnn = "highest", True
    with suppress(RuntimeError):
        overall = torch.get_float32_matmul_precision()
    with suppress(RuntimeError):
        cudnn = backends.cudnn.allow_tf32

    def choose(overall: str, cudnn: bool, values: list[str]) -> None:
        torch.set_float32_matmul_precision(overall)
        backends.cudnn.allow_tf32 = cudnn
        for kind, value in zip(kinds, values, strict=True):
            kind.fp32_precision = value

    choose("highest", False, ["ieee"] * len(kinds))
    try:
        yield
    finally:
        choose(overall, cudnn, chosen)


@contextmanager
def plain_torch() -> Iterator[None]:
    """No inference mode, which would block the gradients of guidance, no autocast, and float32 as the default."""
    with torch.inference_mode(False), torch.no_grad(), full_precision(), ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        yield


def with_float64(device: torch.device | str) -> torch.device:
    """The device, or the CPU in place of an Apple GPU."""
    if torch.device(device).type != "mps":
        return torch.device(device)
    warn("Apple's GPUs have no float64, which the sensor system needs, so the CPU is used.")
    return torch.device("cpu")


def on_host(tensor: torch.Tensor) -> bool:
    """Whether Python can read its values without waiting for a device to finish its queue."""
    return tensor.device == torch.device("cpu")


def fast_bfloat16(device: torch.device) -> bool:
    """Whether the hardware multiplies bfloat16 natively. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and any(torch.cpu.get_capabilities().get(name) for name in ("avx512_bf16", "amx_bf16"))
