"""Covariance guidance with the PDE's solver in the likelihood."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from pgd.gaussian.spectral import posterior_variance
from pgd.numerics.krylov import conjugate_gradients
from pgd.numerics.linear import by_autograd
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
        denoised = denoise(x, sigma)
        here = Linearised(self, denoised, max(sigma, self.lowest_sigma), cases)
        weights = here.solve(here.misfit)
        return Evaluation(
            denoised, -0.5 * (here.misfit * weights).sum(1), here.lift(weights) / sigma**2 if guide else None
        )

    def draw(self, denoised: Tensor, sigma: float, cases: Tensor, white: Tensor, errors: Tensor) -> Tensor:
        here = Linearised(self, denoised, sigma, cases)
        scatter = here.spread * self.system.covariance.filter(
            white, lambda variance: posterior_variance(sigma)(variance).sqrt()
        )
        return denoised + scatter + here.lift(here.solve(here.misfit - here.read(scatter) - errors * here.noise.sqrt()))


class Linearised:
    """The readings' dependence on the fields, round one estimate of them."""

    def __init__(self, guidance: SolverGuidance, denoised: Tensor, sigma: float, cases: Tensor) -> None:
        self.system, self.iterations, self.sigma = guidance.system, guidance.iterations, sigma
        self.spread, self.noise = guidance.local_spread(denoised), self.system.noise_variance(sigma)
        predicted, self.derivative, _ = by_autograd(
            lambda estimate: self.system.sensors.read(guidance.solver(estimate, cases)), denoised
        )
        self.misfit = guidance.values[cases] - predicted

    def read(self, change: Tensor) -> Tensor:
        """`G change`."""
        return self.derivative.apply(change)

    def lift(self, weights: Tensor) -> Tensor:
        """`C G' weights`."""
        gradient = self.derivative.transpose(weights.to(self.spread.dtype))
        return self.spread * self.system.covariance.filter(self.spread * gradient, posterior_variance(self.sigma))

    def solve(self, misfit: Tensor) -> Tensor:
        """`(G C G' + R)^-1 misfit`, roughly."""

        def operator(weights: Tensor) -> Tensor:
            return self.read(self.lift(weights)) + self.noise * weights

        return conjugate_gradients(operator, self.system.rough_inverse(self.sigma), misfit, self.iterations)[0]
