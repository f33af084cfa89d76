"""Solver guidance that controls its own iterations and steps, for a solver that nobody has tuned it for."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pgd.diffusion.guidance.base import Denoise, Evaluation, Guidance, Physics
from pgd.numerics import CaseNoise, TensorMap, by_autograd, conjugate_gradients, generator

TOLERANCE = 0.03  # of the conjugate gradients; later levels put right what is left
HALVINGS = 4  # of a step that does not lower the objective; after them, the particle is not steered at this level


@dataclass
class GaussNewtonGuidance(Guidance):
    """One Gauss-Newton step on `|y - G(x)|^2 / R + |x - D|^2 / C` from `x = D`, where `G` is `predict`.

    With `J` its derivative, the step is `C J' w`, and `w = (J C J' + R)^-1 (y - G(D))` takes up to `iterations` of
    conjugate gradients. The step is halved until the objective falls, so a solver that is far from linear cannot throw
    a particle off. For a draw, `D` and `y` are first moved by their own scatter. On a two-valued field `C` is scaled
    as in `SolverGuidance`.

    `predict(x, cases)` gives the target's readings, and then `indirect` ones with these values and noise `(2, I)`. Each
    of those is of one of the `kinds (I,)`, which may differ in their units.
    """

    predict: Physics
    indirect: Tensor
    kinds: Tensor
    iterations: int = 30
    remedy = "Give the readings a noise level, or use --guidance regression."

    def evaluate(self, denoise: Denoise, x: Tensor, sigma: float, cases: Tensor, guide: bool) -> Evaluation:
        denoised = denoise(x, sigma)
        log_likelihood, step = self._step(denoised, sigma, cases, search=guide)
        return Evaluation(denoised, log_likelihood, step / sigma**2 if guide else None)

    def scatter(self, sigma: float, noise: CaseNoise) -> tuple[Tensor, Tensor]:
        prior, errors = super().scatter(sigma, noise)
        return prior, torch.cat([errors, noise.normal(self.indirect)], 1)

    def draw(self, denoised: Tensor, sigma: float, cases: Tensor, prior: Tensor, errors: Tensor) -> Tensor:
        return denoised + self._step(denoised, sigma, cases, (prior, errors))[1]

    def _step(
        self,
        denoised: Tensor,
        sigma: float,
        cases: Tensor,
        scatter: tuple[Tensor, Tensor] | None = None,
        search: bool = True,
    ) -> tuple[Tensor, Tensor]:
        """The log-likelihood, and the step from `denoised`."""
        target = self.target
        posterior, std, first = target.posterior(sigma), target.local_std(denoised), len(target.observation)
        predicted, derivative, _ = by_autograd(lambda x: self.predict(x, cases), denoised)

        def lift(weights: Tensor) -> Tensor:
            return std * posterior.prior.product(std * derivative.transpose(weights.to(predicted)))

        def signal(weights: Tensor) -> Tensor:
            return derivative.apply(lift(weights))

        size = self._sizes(signal, predicted)
        noise = torch.cat(
            [posterior.noise_variance.expand(len(size), -1), self.indirect[1] ** 2 + target.jitter * size], 1
        )
        values, start = torch.cat([target.observation.values[0], self.indirect[0]]).expand_as(noise), 0 * denoised
        if scatter:
            values, start = values + scatter[1] * noise.sqrt(), std * scatter[0]
            predicted = predicted + derivative.apply(start)

        def precondition(rows: Tensor) -> Tensor:
            return torch.cat(
                [posterior.solve(rows[:, :first], quick=True), rows[:, first:] / (noise[:, first:] + size)], 1
            )

        misfit = values - predicted
        weights, _ = conjugate_gradients(
            lambda rows: signal(rows) + noise * rows, precondition, misfit, self.iterations, TOLERANCE
        )
        step = lift(weights)
        pull, least = (weights * derivative.apply(step)).sum(1), (misfit**2 / noise).sum(1)
        waiting = torch.arange(len(step), device=step.device)
        for share in 0.5 ** np.arange(HALVINGS + 1 if search else 0):
            missed = values[waiting] - self.predict((denoised + start + share * step)[waiting], cases[waiting])
            better = (missed**2 / noise[waiting]).sum(1) + share**2 * pull[waiting] < least[waiting]
            start[waiting[better]] += share * step[waiting[better]]
            if not len(waiting := waiting[~better]):
                break
        return -0.5 * (misfit * weights).sum(1), start

    def _sizes(self, signal: TensorMap, like: Tensor) -> Tensor:
        """The mean variance of each indirect reading's kind under `J C J'`: all that their preconditioner knows."""
        first = len(self.target.observation)
        sizes, signs = torch.zeros_like(like), torch.randn(like.shape[1], generator=generator(0)).sign().to(like)
        for kind in self.kinds.unique():
            own = torch.cat([self.kinds.new_zeros(first, dtype=torch.bool), self.kinds == kind])
            sizes[:, own] = (signs * signal((signs * own).expand_as(like)))[:, own].mean(1, keepdim=True).abs()
        return sizes[:, first:]
