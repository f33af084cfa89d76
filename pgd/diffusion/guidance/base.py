"""What the SMC loop asks of a guidance."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from pgd.errors import PgdError, require
from pgd.gaussian import Conditioned, Covariance, condition
from pgd.numerics import CaseNoise
from pgd.numerics.linear import with_gradient
from pgd.observation import Observation

Denoise = Callable[[Tensor, float], Tensor]  # `D(x, s)` on `(B, C, ...)`

Physics = Callable[[Tensor, Tensor], Tensor]
"""A differentiable function of fields `(B, C, ...)` and the position `(B,)` of each row's case in the batch."""
NO_GRADIENT = "has no gradient. Write it in torch, or let auto guide by a simulator that has none."


@dataclass
class Evaluation:
    """At particles `x` and level `s`: `D(x, s)`, `l = log p(y | x, s)` in float64, and the direction of guidance.

    `carried` is what the proposal kept of each particle's last step. It follows the particles through resampling.
    """

    denoised: Tensor
    log_likelihood: Tensor
    direction: Tensor | None = None
    carried: Tensor | None = None

    def __getitem__(self, rows: Tensor | slice) -> "Evaluation":
        direction, carried = (None if part is None else part[rows] for part in (self.direction, self.carried))
        return Evaluation(self.denoised[rows], self.log_likelihood[rows], direction, carried)


@dataclass
class Target:
    """What a batch's particles are steered towards, in normalised units.

    `covariance` is the prior's Gaussian fit, whose first `inputs` channels are the PDE's inputs. `residual` is the
    PDE's, and `solver` replaces the outputs by the solution for the inputs; either may be missing. `local_std` gives
    each node's uncertainty in an estimate, relative to the covariance's.
    """

    observation: Observation
    covariance: Covariance
    levels: list[float]
    jitter: float = 0.0
    inputs: int = 0
    residual: Physics | None = None
    solver: Physics | None = None
    local_std: Callable[[Tensor], Tensor] = torch.ones_like

    def misfit(self, fields: Tensor, cases: Tensor) -> Tensor:
        """`y - H fields`, `(B, M)`."""
        return self.observation.values[cases] - self.observation.read(fields)

    def posterior(self, sigma: float) -> Conditioned:
        """Of the clean field about `D`. At `s = 0` it is that of the lowest level, so that `C` never vanishes."""
        return condition(self.covariance, self.observation, self.jitter, max(sigma, self.levels[-2]))


class Guidance:
    """How the readings steer the particles. A new one defines `log_likelihood`, or else all of `evaluate`.

    All is in normalised units. `self.target` holds the batch: `misfit(fields, cases)` is each reading less what the
    fields give, `observation.noise` the readings' standard deviations, and `residual(fields, cases)` and
    `solver(fields, cases)` the PDE, where there is one. `posterior(sigma)` is what `condition` gives for the
    covariance that the prior's Gaussian fit has left at that noise level.
    """

    target: Target
    remedy = "Raise --steps."
    """What to change if the sampler diverges."""
    leaves_spikes = False
    """Whether a shift may fall on a single node."""

    def towards(self, target: Target) -> Self:
        """A copy for one batch."""
        bound = copy.copy(self)
        vars(bound)["target"] = target
        return bound

    def log_likelihood(self, denoised: Tensor, sigma: float, cases: Tensor) -> Tensor:
        """`l`, `(B,)`, as a differentiable function of `denoised = D(x, sigma)`. `cases` has each row's case."""
        return 0 * denoised.flatten(1)[:, 0]

    def evaluate(self, denoise: Denoise, x: Tensor, sigma: float, cases: Tensor, guide: bool) -> Evaluation:
        """The direction is the gradient of `l` in `x`. It costs a backward pass, and is only needed with `guide`."""
        backward = guide and type(self).log_likelihood is not Guidance.log_likelihood
        refusal = f"{type(self).__name__}.log_likelihood {NO_GRADIENT}"
        with torch.set_grad_enabled(backward):
            x = x.detach().requires_grad_(backward)
            denoised = denoise(x, sigma)
            value = with_gradient(lambda fields: self.log_likelihood(fields, sigma, cases), denoised, refusal)
            require(value.shape == (len(x),), f"{type(self).__name__}.log_likelihood must give one value a particle.")
            direction = torch.autograd.grad(value.sum(), x)[0] if backward else torch.zeros_like(x)
        return Evaluation(denoised.detach(), value.detach().double(), direction)

    def scatter(self, sigma: float, noise: CaseNoise) -> tuple[Tensor, Tensor]:
        """The `prior` draws and the `errors` that `draw` takes, for all particles."""
        return self.target.posterior(sigma).prior.draws(noise), noise.normal(self.target.observation.values)

    def draw(self, denoised: Tensor, sigma: float, cases: Tensor, prior: Tensor, errors: Tensor) -> Tensor:
        """A clean field given `D` and the readings, from `prior` draws about zero and standard normal `errors`."""
        raise PgdError(f"This proposal needs a guidance with `draw`, which {type(self).__name__} lacks.")

    def step_size(self, variance: float) -> float:
        """The shift of a step that removes `variance = s^2 - t^2`, as a multiple of the direction."""
        return variance


class GuidedModel:
    """A denoiser and its guidance on all particles, `chunk` rows at a time to bound memory. `D(x, 0) = x`."""

    def __init__(self, denoiser: Denoise, guidance: Guidance, cases: Tensor, chunk: int = 16) -> None:
        self.denoiser, self.guidance, self.cases, self.chunk = denoiser, guidance, cases, chunk
        self.calls = 0
        self.carried: Tensor | None = None

    def denoise(self, x: Tensor, sigma: float) -> Tensor:
        return _join([self._denoise(rows, sigma) for rows in x.split(self.chunk)])

    def evaluate(self, x: Tensor, sigma: float, guide: bool) -> Evaluation:
        chunks = zip(x.split(self.chunk), self.cases.split(self.chunk), strict=True)
        parts = [self.guidance.evaluate(self._denoise, rows, sigma, cases, guide) for rows, cases in chunks]
        directions = [part.direction for part in parts if part.direction is not None]
        return Evaluation(
            _join([part.denoised for part in parts]),
            _join([part.log_likelihood for part in parts]),
            _join(directions) if directions else None,
            self.carried,
        )

    def draw(self, denoised: Tensor, sigma: float, noise: CaseNoise) -> Tensor:
        prior, errors = self.guidance.scatter(sigma, noise)
        chunks = zip(*(part.split(self.chunk) for part in (denoised, self.cases, prior, errors)), strict=True)
        return _join([self.guidance.draw(rows, sigma, *others) for rows, *others in chunks])

    def _denoise(self, x: Tensor, sigma: float) -> Tensor:
        if sigma == 0:
            return x
        self.calls += len(x)
        return self.denoiser(x, sigma)


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)
