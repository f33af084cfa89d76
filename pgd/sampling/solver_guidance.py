"""Covariance guidance with the PDE's solver in the likelihood."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.numerics.krylov import conjugate_gradients
from pgd.numerics.spectral import posterior_variance
from pgd.sampling.covariance_guidance import CovarianceGuidance
from pgd.sampling.guidance import Denoise, Evaluation, Physics


@dataclass(kw_only=True)
class SolverGuidance(CovarianceGuidance):
    """`p(y | x, s) = N(y; H S(D), G C G' + R)`, where `S` replaces the outputs by the solution for the inputs.

    `G` is the derivative of `H S` at `D`. `w = (G C G' + R)^-1 (y - H S(D))` takes a few Krylov `iterations`,
    preconditioned by `H C H' + R`, and the direction is `C G' w / s^2`.

    A two-valued field is uncertain only near its interfaces, which a stationary `C` does not know. So `C` stands
    for `m C m`, where `m = local_spread(D)` is each node's standard deviation relative to an undecided node's.
    """

    solver: Physics
    local_spread: Callable[[Tensor], Tensor]
    iterations: int = 3

    def evaluate(self, denoise: Denoise, x: Tensor, sigma: float, cases: Tensor, guide: bool) -> Evaluation:
        system, level = self.system, max(sigma, self.lowest_sigma)
        denoised = denoise(x, sigma)
        spread = self.local_spread(denoised)
        with torch.enable_grad():
            estimate = denoised.detach().requires_grad_()
            predicted = system.sensors.read(self.solver(estimate, cases))
            # G' probe is linear in the probe, so differentiating it once more gives products with G.
            probe = torch.zeros_like(predicted, requires_grad=True)
            transposed = torch.autograd.grad(predicted, estimate, probe, create_graph=True)[0]

        def lift(weights: Tensor) -> Tensor:
            gradient = torch.autograd.grad(predicted, estimate, weights.to(x.dtype), retain_graph=True)[0]
            return spread * system.covariance.filter(spread * gradient, posterior_variance(level))

        def operator(weights: Tensor) -> Tensor:
            return torch.autograd.grad(transposed, probe, lift(weights), retain_graph=True)[0] + noise * weights

        misfit, noise = self.values[cases] - predicted.detach(), system.noise_variance(level)
        weights, _ = conjugate_gradients(operator, system.rough_inverse(level), misfit, self.iterations)
        return Evaluation(denoised, -0.5 * (misfit * weights).sum(1), lift(weights) / sigma**2 if guide else None)
