"""Functions that come with their own derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pgd.numerics.krylov import TensorMap


class LinearMap(NamedTuple):
    apply: TensorMap
    transpose: TensorMap


class Linearisation(NamedTuple):
    """A function's `value` at a point, its `exact` derivative there, and a `rough` one that may be much cheaper."""

    value: Tensor
    exact: LinearMap
    rough: LinearMap


def by_autograd(function: TensorMap, point: Tensor) -> Linearisation:
    with torch.inference_mode(False), torch.enable_grad():
        point = point.detach().clone().requires_grad_()
        value = function(point)
        # The transpose is linear in its probe, so differentiating it once more gives the derivative itself.
        probe = torch.zeros_like(value, requires_grad=True)
        (transposed,) = torch.autograd.grad(value, point, probe, create_graph=True)
    derivative = LinearMap(
        lambda change: torch.autograd.grad(transposed, probe, change, retain_graph=True)[0],
        lambda gradient: torch.autograd.grad(value, point, gradient, retain_graph=True)[0],
    )
    return Linearisation(value.detach(), derivative, derivative)


def for_autograd(linearise: Callable[[Tensor], tuple[Tensor, LinearMap]], point: Tensor) -> Tensor:
    """The value, with a derivative that autograd can use and transpose. It has no second derivative."""
    with torch.no_grad():
        value, derivative = linearise(point)
    return _Linear.apply(point, derivative, value)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, derivative: LinearMap, known: Tensor | None) -> Tensor:
        ctx.transposed = LinearMap(derivative.transpose, derivative.apply)
        return derivative.apply(x) if known is None else known.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradients[0], ctx.transposed, None), None, None
