"""Covariance guidance with the PDE's solver in the likelihood."""

from dataclasses import dataclass

from torch import Tensor

from pgd.diffusion.guidance.base import Denoise, Evaluation, Guidance, Target
from pgd.diffusion.guidance.covariance import CovarianceGuidance
from pgd.errors import PgdError
from pgd.numerics import by_autograd


@dataclass
class SolverGuidance(Guidance):
    """`p(y | x, s) = N(y; H S(D), G C G' + R)`, where `S` replaces the outputs by the solution for the inputs.

    `G` is the derivative of `H S` at `D`. `w = (G C G' + R)^-1 (y - H S(D))` takes a few Krylov `iterations`,
    preconditioned by `H C H' + R`, and the direction is `C G' w / s^2`.

    A two-valued field is uncertain only near its interfaces, which a stationary `C` does not know. So `C` stands
    for `m C m`, where `m` is the target's `local_std(D)`.
    """

    iterations: int = 3

    remedy = CovarianceGuidance.remedy

    def evaluate(self, denoise: Denoise, x: Tensor, sigma: float, cases: Tensor, guide: bool) -> Evaluation:
        denoised = denoise(x, sigma)
        here = Linearised(self.target, denoised, sigma, cases)
        weights = here.solve(here.misfit, self.iterations)
        direction = here.lift(weights) / sigma**2 if guide else None
        return Evaluation(denoised, -0.5 * (here.misfit * weights).sum(1), direction)

    def draw(self, denoised: Tensor, sigma: float, cases: Tensor, prior: Tensor, errors: Tensor) -> Tensor:
        here = Linearised(self.target, denoised, sigma, cases)
        scatter = here.std * prior
        misfit = here.misfit - here.derivative.apply(scatter) - errors * here.posterior.noise_variance.sqrt()
        return denoised + scatter + here.lift(here.solve(misfit, self.iterations))


class Linearised:
    """The readings' dependence on the fields, round one estimate of them."""

    def __init__(self, target: Target, denoised: Tensor, sigma: float, cases: Tensor) -> None:
        if (solver := target.solver) is None:
            raise PgdError("--guidance solver needs a problem with a solver. Name one with --problem.")
        self.posterior, self.std = target.posterior(sigma), target.local_std(denoised)
        predicted, self.derivative, _ = by_autograd(lambda x: target.observation.read(solver(x, cases)), denoised)
        self.misfit = target.observation.values[cases] - predicted

    def lift(self, weights: Tensor) -> Tensor:
        """`C G' weights`."""
        return self.std * self.posterior.prior.product(self.std * self.derivative.transpose(weights.to(self.std.dtype)))

    def solve(self, misfit: Tensor, iterations: int) -> Tensor:
        """`(G C G' + R)^-1 misfit`, roughly."""
        return self.posterior.solve_nearby(lambda rows: self.derivative.apply(self.lift(rows)), misfit, iterations)
