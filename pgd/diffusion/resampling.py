"""The effective sample size, and resampling. Weights are float64 logs, `(population, particle)`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.numerics import CaseNoise


def effective_share(log_weights: Tensor) -> Tensor:
    """The ESS, `1 / sum(w^2)`, as a share of the population."""
    return 1 / (log_weights.softmax(1).square().sum(1) * log_weights.shape[1])


def multinomial(log_weights: Tensor, uniforms: Tensor) -> Tensor:
    """The ancestor of each particle."""
    cumulative = log_weights.softmax(1).cumsum(1)
    return torch.searchsorted(cumulative, uniforms.contiguous(), right=True).clamp(max=log_weights.shape[1] - 1)


def systematic(log_weights: Tensor, uniforms: Tensor) -> Tensor:
    particles = log_weights.shape[1]
    return multinomial(log_weights, (uniforms[:, :1] + torch.arange(particles).to(uniforms)) / particles)


RESAMPLING = {"multinomial": multinomial, "systematic": systematic}


@dataclass
class Resampler:
    """Resamples each population whose ESS is at most `threshold` of its size."""

    scheme: str = "systematic"
    threshold: float = 0.5

    def __call__(self, log_weights: Tensor, noise: CaseNoise) -> tuple[Tensor | slice, Tensor]:
        """The row that each particle now copies, and the new weights."""
        uniforms = noise.uniform().to(log_weights)  # drawn in any case, so that no case depends on its neighbours
        due = (effective_share(log_weights) <= self.threshold + 1e-12)[:, None]
        if not due.any():
            return slice(None), log_weights
        rows = torch.arange(log_weights.numel(), device=log_weights.device).view_as(log_weights)
        ancestors = rows[:, :1] + RESAMPLING[self.scheme](log_weights, uniforms)
        return torch.where(due, ancestors, rows).flatten(), torch.where(due, 0, log_weights)
