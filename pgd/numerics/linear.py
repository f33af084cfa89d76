"""Functions that come with their own derivatives."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pgd.errors import require
from pgd.numerics.krylov import TensorMap

DIFFERENCE = 1e-2  # the largest step of a central difference; about the cube root of float32's rounding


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
        transposed = _differentiable_transpose(value, point, probe)

    def apply(change: Tensor) -> Tensor:
        nonlocal transposed
        if transposed is not None:
            with suppress(RuntimeError):
                return torch.autograd.grad(transposed, probe, change, retain_graph=True)[0]
        transposed = None  # the function has only a first derivative
        step = DIFFERENCE / change.flatten(1).abs().amax(1).clamp(min=1e-30)
        with torch.no_grad():
            ahead, behind = (function(point + (side * step * change.movedim(0, -1)).movedim(-1, 0)) for side in (1, -1))
        return ((ahead - behind).movedim(0, -1) / (2 * step)).movedim(-1, 0)

    derivative = LinearMap(apply, lambda gradient: torch.autograd.grad(value, point, gradient, retain_graph=True)[0])
    return Linearisation(value.detach(), derivative, derivative)


def with_gradient(function: TensorMap, point: Tensor, refusal: str) -> Tensor:
    """A user's `function` at a point. If autograd follows the point and cannot follow the function, that is refused."""
    try:
        value = function(point)
    except RuntimeError as error:  # which is how such a tensor refuses to become an array
        require("requires grad" not in str(error), refusal)
        raise
    require(value.requires_grad or not (point.requires_grad and torch.is_grad_enabled()), refusal)
    return value


def _differentiable_transpose(value: Tensor, point: Tensor, probe: Tensor) -> Tensor | None:
    try:
        return torch.autograd.grad(value, point, probe, create_graph=True)[0]
    except RuntimeError:
        require(value.requires_grad, "This guidance needs a gradient, and the simulator has none. Leave it out.")
        return None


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
