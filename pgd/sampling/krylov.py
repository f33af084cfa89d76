"""Preconditioned conjugate gradients, for a batch of systems."""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


def conjugate_gradients(
    operator: Operator, precondition: Operator, target: Tensor, iterations: int, tolerance: float = 0.0
) -> Tensor:
    """Solve `operator(w) = target` for each row of `target (B, M)`. Every row stops on its own."""
    solution, remainder = torch.zeros_like(target), target
    direction = precondition(remainder)
    energy = (remainder * direction).sum(1, keepdim=True)
    goal = tolerance**2 * energy
    for _ in range(iterations):
        if not (energy > goal).any():
            break
        image = operator(direction)
        curvature = (direction * image).sum(1, keepdim=True)
        active = (energy > goal) & (curvature > 0)
        step = torch.where(active, energy / curvature, 0)
        solution, remainder = solution + step * direction, remainder - step * image
        smoothed = precondition(remainder)
        energy, previous = (remainder * smoothed).sum(1, keepdim=True), energy
        direction = smoothed + torch.where(active, energy / previous, 0) * direction
    return solution
