"""Preconditioned iterations, for a batch of symmetric positive systems."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pgd.numerics.precision import on_host

TensorMap = Callable[[Tensor], Tensor]
CHECK_EVERY = 8  # iterations between waits for a GPU; about what a well-preconditioned solve takes


def conjugate_gradients(
    operator: TensorMap, precondition: TensorMap, target: Tensor, iterations: int, tolerance: float = 0.0, axes: int = 1
) -> tuple[Tensor, Tensor]:
    """Solve `operator(w) = target` over the last `axes` axes, and say whether all systems met the tolerance.

    Every system stops on its own, so its solution does not depend on the rest of the batch.
    """

    def dot(left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(tuple(range(-axes, 0)), keepdim=True)

    solution, remainder = torch.zeros_like(target), target
    direction = precondition(remainder)
    energy = dot(remainder, direction)
    goal = tolerance**2 * energy
    for done in range(iterations):
        if (on_host(target) or (tolerance and done and done % CHECK_EVERY == 0)) and not (energy > goal).any():
            break
        image = operator(direction)
        curvature = dot(direction, image)
        active = (energy > goal) & (curvature > 0)
        step = torch.where(active, energy / curvature, 0)
        solution.addcmul_(step, direction)
        remainder = torch.addcmul(remainder, step, image, value=-1)
        smoothed = precondition(remainder)
        energy, previous = dot(remainder, smoothed), energy
        direction = torch.addcmul(smoothed, torch.where(active, energy / previous, 0), direction)
    return solution, ~(energy > goal).any()


def chebyshev(operator: TensorMap, precondition: TensorMap, low: Tensor, high: Tensor, tolerance: float) -> TensorMap:
    """The operator's inverse to a loose tolerance, given each system's bounds on its preconditioned eigenvalues.

    Unlike conjugate gradients it needs no inner products, and it is linear and symmetric, so it can stand inside
    another Krylov solve. After `k` terms the error is at most `1 / T_k((high + low) / (high - low))`.
    """
    centre, ratio = (high + low) / 2, ((high - low) / (high + low)).clamp(min=1e-6)
    terms = (math.acosh(1 / tolerance) / torch.acosh(1 / ratio)).ceil()
    most_terms = int(terms.nan_to_num(0).max())

    def solve(target: Tensor) -> Tensor:
        solution = step = precondition(target) / centre
        remainder, weight = target, ratio
        for term in range(1, most_terms):
            remainder, following = remainder - operator(step), 1 / (2 / ratio - weight)
            kept = following * (term < terms)
            step = torch.addcmul(kept * weight * step, 2 * kept / (ratio * centre), precondition(remainder))
            solution, weight = solution + step, following
        return solution

    return solve
