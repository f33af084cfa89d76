"""Keeps the caller's global torch settings out of the solvers and the sensor system."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

from pgd.errors import warn


@contextmanager
def full_precision() -> Iterator[None]:
    """Float32 products keep all their digits. TF32 has three, which an ill-conditioned system cannot spare."""
    backends: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
    chosen = [backend.fp32_precision for backend in backends]
    if set(chosen) <= {"none", "ieee"}:
        yield
        return
    overall = "highest"
    with suppress(RuntimeError):  # torch has no one name for settings that were made backend by backend
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, value in zip(backends, chosen, strict=True):
            backend.fp32_precision = value


@contextmanager
def plain_torch() -> Iterator[None]:
    """No inference mode, which would block the gradients of guidance, no autocast, and float32 as the default."""
    with ExitStack() as stack:
        for context in (torch.inference_mode(False), torch.no_grad(), full_precision()):
            stack.enter_context(context)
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


def fast_bfloat16(device: torch.device) -> bool:
    """Whether the hardware multiplies bfloat16 natively. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and any(torch.cpu.get_capabilities().get(name) for name in ("avx512_bf16", "amx_bf16"))
