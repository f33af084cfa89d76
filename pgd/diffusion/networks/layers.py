"""Layers that both networks use."""

from typing import Any

import torch
from torch import Tensor, nn


class Conv(nn.Conv2d):
    """A 3 x 3 convolution that wraps round periodic axes and pads the others with zeros."""

    def __init__(self, inputs: int, outputs: int, periodic: tuple[bool, bool], zero: bool = False) -> None:
        super().__init__(inputs, outputs, 3, padding=(int(not periodic[0]), int(not periodic[1])))
        self.wrapped_axes = [axis + 2 for axis in (0, 1) if periodic[axis]]
        if zero:
            for parameter in self.parameters():
                nn.init.zeros_(parameter)

    def forward(self, input: Tensor) -> Tensor:
        for axis in self.wrapped_axes:
            input = _Wrap.apply(input, axis)
        return super().forward(input)


class _Wrap(torch.autograd.Function):
    """Circular padding of one axis. Unlike torch's own, both passes stay channels-last and copy once."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, axis: int) -> Tensor:
        ctx.axis = axis
        shape = list(x.shape)
        shape[axis] += 2
        padded = torch.empty(shape, dtype=x.dtype, device=x.device, memory_format=torch.channels_last)
        padded.narrow(axis, 1, x.shape[axis]).copy_(x)
        padded.select(axis, 0).copy_(x.select(axis, -1))
        padded.select(axis, -1).copy_(x.select(axis, 0))
        return padded

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        padded, axis = gradients[0], ctx.axis
        gradient = padded.narrow(axis, 1, padded.shape[axis] - 2).clone(memory_format=torch.channels_last)
        gradient.select(axis, -1).add_(padded.select(axis, 0))
        gradient.select(axis, 0).add_(padded.select(axis, -1))
        return gradient, None


class NoiseEmbedding(nn.Module):
    """`sigma (B,)` to `(B, width)`, through sinusoids of `log sigma`."""

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(features, width), nn.Linear(width, width)

    def forward(self, sigma: Tensor) -> Tensor:
        angles = sigma.log()[:, None] * torch.logspace(-1.3, 0.4, self.first.in_features // 2, device=sigma.device)
        features = torch.cat([angles.sin(), angles.cos()], 1).to(self.first.weight.dtype)
        return nn.functional.silu(self.second(nn.functional.silu(self.first(features))))


def halve(x: Tensor) -> Tensor:
    return nn.functional.avg_pool2d(x, 2, ceil_mode=True) if min(x.shape[-2:]) > 1 else x


def resize_like(x: Tensor, target: Tensor) -> Tensor:
    return nn.functional.interpolate(x, size=target.shape[-2:], mode="nearest")
