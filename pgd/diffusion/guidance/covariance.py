"""Guidance with no weights: `p(y | x, s) = N(y; H D, H C H' + R)`, which is exact for a Gaussian prior."""

from bisect import bisect_left
from dataclasses import dataclass
from statistics import geometric_mean

import torch
from torch import Tensor

from pgd.diffusion.guidance.base import Denoise, Evaluation, Guidance


@dataclass
class CovarianceGuidance(Guidance):
    """With `w = (H C H' + R)^-1 (y - H D)`, the direction is `C H' w / s^2`, or `J' H' w` through the Jacobian.

    The kriging weights `C H' (H C H' + R)^-1` change slowly with the level, so each run of `steps_per_factor` steps
    may take the `C` of its middle one, and share a factorisation.
    """

    through_jacobian: bool = False
    steps_per_factor: int = 1

    remedy = "Raise --nugget or --steps, or give the readings a noise level."

    def evaluate(self, denoise: Denoise, x: Tensor, sigma: float, cases: Tensor, guide: bool) -> Evaluation:
        observation, posterior = self.target.observation, self.target.posterior(self._shared_level(sigma))
        with torch.set_grad_enabled(backward := guide and self.through_jacobian):
            x = x.detach().requires_grad_(backward)
            denoised = denoise(x, sigma)
        misfit = self.target.misfit(denoised.detach(), cases)
        weights, direction = posterior.solve(misfit, self._is_early(sigma)), None
        if backward:
            direction = torch.autograd.grad(denoised, x, observation.transpose(weights.to(x.dtype)))[0]
        elif guide:
            direction = posterior.prior.lift(observation, (weights / sigma**2).to(x.dtype))
        return Evaluation(denoised.detach(), -0.5 * (misfit * weights).sum(1), direction)

    def draw(self, denoised: Tensor, sigma: float, cases: Tensor, prior: Tensor, errors: Tensor) -> Tensor:
        values, precision = self.target.observation.values[cases], denoised.dtype
        return self.target.posterior(sigma).update(denoised + prior, values, errors, precision, self._is_early(sigma))

    def _shared_level(self, sigma: float) -> float:
        rising, size = self.target.levels[-2::-1], self.steps_per_factor
        if size == 1:
            return sigma
        first = min(bisect_left(rising, sigma), len(rising) - 1) // size * size
        return geometric_mean(rising[first : first + size])

    def _is_early(self, sigma: float) -> bool:
        """Whether a later step will correct an unfinished solve."""
        return sigma > self.target.levels[-2]
