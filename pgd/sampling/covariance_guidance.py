"""Guidance with no weights: `p(y | x, s) = N(y; H D, H C H' + R)`, which is exact for a Gaussian prior."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.gaussian.spectral import posterior_variance
from pgd.sampling.guidance import Denoise, Evaluation, Guidance
from pgd.sampling.system import SensorSystem


@dataclass
class CovarianceGuidance(Guidance):
    """With `w = (H C H' + R)^-1 (y - H D)`, the direction is `C H' w / s^2`, or `J' H' w` through the Jacobian.

    `values` is `y`, `(case, M)`. At `s = 0`, `C` is taken at `lowest_sigma`, so that it never vanishes.
    """

    system: SensorSystem
    values: Tensor
    lowest_sigma: float
    through_jacobian: bool = False

    remedy = "Raise --nugget or --steps, or give the readings a noise level."

    def evaluate(self, denoise: Denoise, x: Tensor, sigma: float, cases: Tensor, guide: bool) -> Evaluation:
        sensors, backward = self.system.sensors, guide and self.through_jacobian
        with torch.set_grad_enabled(backward):
            x = x.detach().requires_grad_(backward)
            denoised = denoise(x, sigma)
        misfit = self.values[cases] - sensors.read(denoised.detach())
        weights = self.system.solve(misfit, max(sigma, self.lowest_sigma))
        direction = None
        if backward:
            direction = torch.autograd.grad(denoised, x, sensors.spread(weights.to(x.dtype)))[0]
        elif guide:
            direction = self.system.lift(weights / sigma**2, sigma)
        return Evaluation(denoised.detach(), -0.5 * (misfit * weights).sum(1), direction)

    def draw(self, denoised: Tensor, sigma: float, cases: Tensor, white: Tensor, errors: Tensor) -> Tensor:
        """A draw of `N(D, C)`, plus its kriged misfit."""
        system = self.system
        prior = denoised + system.covariance.filter(white, lambda variance: posterior_variance(sigma)(variance).sqrt())
        misfit = self.values[cases] - system.sensors.read(prior) - errors * system.noise_variance(sigma).sqrt()
        return prior + system.lift(system.solve(misfit, sigma), sigma)
