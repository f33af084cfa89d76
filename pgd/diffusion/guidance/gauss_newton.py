"""Solver guidance that controls its own iterations and steps, for a solver that nobody has tuned it for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from pgd.diffusion.guidance.base import Denoise, Evaluation, Guidance
from pgd.gaussian import Conditioned
from pgd.numerics import CaseNoise, TensorMap, by_autograd, conjugate_gradients, generator

TOLERANCE = 0.03  # of the conjugate gradients; later levels put right what is left
HALVINGS = 4  # of a step that does not lower the objective; after them, the particle is not steered at this level


class Spread(Protocol):
    """`C`, the covariance of a clean state about its estimate at a noise level. States are rows like `row`."""

    @property
    def row(self) -> Tensor: ...
    def product(self, x: Tensor, sigma: float) -> Tensor: ...
    def scatter(self, white: Tensor, sigma: float) -> Tensor: ...
    def local_std(self, estimate: Tensor) -> Tensor: ...


@dataclass
class GaussNewtonGuidance(Guidance):
    """One Gauss-Newton step on `|y - G(x)|^2 / R + |x - D|^2 / C` from `x = D`, where `G` is `predict`.

    With `J` its derivative, the step is `C J' w`, and `w = (J C J' + R)^-1 (y - G(D))` takes up to `iterations` of
    conjugate gradients. The step is halved until the objective falls, so a solver that is far from linear cannot throw
    a particle off. For a draw, `D` and `y` are first moved by their own scatter. On a two-valued field `C` is scaled
    as in `SolverGuidance`.

    `values` and their `noise` are `(M,)`. The first are the readings that `kriging(sigma)` knows, and it preconditions
    them. Each of the others belongs to one of the `kinds (M - first,)`, which may differ in their units.
    """

    predict: TensorMap
    values: Tensor
    noise: Tensor
    kinds: Tensor
    spread: Spread
    kriging: Callable[[float], Conditioned]
    jitter: float = 0.0
    iterations: int = 30
    remedy = "Give the readings a noise level, or use --guidance regression."

    def evaluate(self, denoise: Denoise, x: Tensor, sigma: float, cases: Tensor, guide: bool) -> Evaluation:
        denoised = denoise(x, sigma)
        log_likelihood, step = self._step(denoised, sigma, search=guide)
        return Evaluation(denoised, log_likelihood, step / sigma**2 if guide else None)

    def scatter(self, sigma: float, noise: CaseNoise) -> tuple[Tensor, Tensor]:
        return self.spread.scatter(noise.normal(self.spread.row), sigma), noise.normal(self.values[None])

    def draw(self, denoised: Tensor, sigma: float, cases: Tensor, prior: Tensor, errors: Tensor) -> Tensor:
        return denoised + self._step(denoised, sigma, prior, errors)[1]

    def _step(
        self,
        denoised: Tensor,
        sigma: float,
        prior: Tensor | None = None,
        errors: Tensor | float = 0.0,
        search: bool = True,
    ) -> tuple[Tensor, Tensor]:
        """The log-likelihood, and the step from `denoised`."""
        kriging, std, first = self.kriging(sigma), self.spread.local_std(denoised), len(self.values) - len(self.kinds)
        predicted, derivative, _ = by_autograd(self.predict, denoised)

        def lift(weights: Tensor) -> Tensor:
            return std * self.spread.product(std * derivative.transpose(weights.to(predicted)), max(sigma, 1e-3))

        size = self._sizes(lambda rows: derivative.apply(lift(rows)), predicted)
        noise = torch.cat(
            [kriging.noise_variance.expand(len(size), -1), self.noise[first:] ** 2 + self.jitter * size], 1
        )
        values, start = self.values + errors * noise.sqrt(), 0 * denoised if prior is None else std * prior
        misfit = values - predicted - (0 if prior is None else derivative.apply(start))

        def precondition(rows: Tensor) -> Tensor:
            return torch.cat(
                [kriging.solve(rows[:, :first], quick=True), rows[:, first:] / (noise[:, first:] + size)], 1
            )

        weights, _ = conjugate_gradients(
            lambda rows: derivative.apply(lift(rows)) + noise * rows, precondition, misfit, self.iterations, TOLERANCE
        )
        log_likelihood, step = -0.5 * (misfit * weights).sum(1), lift(weights)
        pull, least = (weights * derivative.apply(step)).sum(1), (misfit**2 / noise).sum(1)
        shares, waiting = torch.zeros_like(least), torch.ones_like(least, dtype=torch.bool)
        for share in 0.5 ** np.arange(HALVINGS + 1 if search else 0):
            missed = values[waiting] if prior is not None else values
            missed = missed - self.predict((denoised + start + share * step)[waiting])
            rows = waiting.nonzero()[:, 0][
                ((missed**2 / noise[waiting]).sum(1) + share**2 * pull[waiting]) < least[waiting]
            ]
            shares[rows], waiting[rows] = share, False
            if not waiting.any():
                break
        return log_likelihood, start + shares.to(step)[:, None] * step

    def _sizes(self, covariance: TensorMap, like: Tensor) -> Tensor:
        """The mean variance of each reading's kind under `J C J'`, which is all that their preconditioner knows."""
        first = len(self.values) - len(self.kinds)
        sizes, signs = torch.zeros_like(like), torch.randn(like.shape[1], generator=generator(0)).sign().to(like)
        for kind in self.kinds.unique():
            own = torch.cat([self.kinds.new_zeros(first, dtype=torch.bool), self.kinds == kind])
            sizes[:, own] = (signs * covariance((signs * own).expand_as(like)))[:, own].mean(1, keepdim=True).abs()
        return sizes[:, first:]
