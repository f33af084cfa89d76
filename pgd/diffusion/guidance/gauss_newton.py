"""Solver guidance that controls its own iterations and steps, for a solver that nobody has tuned it for."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pgd.diffusion.guidance.base import Denoise, Evaluation, Guidance, Physics
from pgd.numerics import by_autograd, conjugate_gradients, generator

TOLERANCE = 0.03  # of the conjugate gradients; later levels put right what is left
HALVINGS = 4  # of a step that does not lower the objective; after them, the particle is not steered at this level


@dataclass
class GaussNewtonGuidance(Guidance):
    """One Gauss-Newton step on `|y - G(x)|^2 / R + |x - D|^2 / C` from `x = D`, where `G` is the target's `predict`.

    With `J` its derivative, the step is `C J' w`, and `w = (J C J' + R)^-1 (y - G(D))` takes up to `iterations` of
    conjugate gradients. The step is halved until the objective falls, so a solver that is far from linear cannot throw
    a particle off. On a two-valued field `C` is scaled as in `SolverGuidance`.
    """

    iterations: int = 30
    remedy = "Give the readings a noise level, or use --guidance regression."

    def evaluate(self, denoise: Denoise, x: Tensor, sigma: float, cases: Tensor, guide: bool) -> Evaluation:
        target, denoised = self.target, denoise(x, sigma)
        posterior, std, count = target.posterior(sigma), target.local_std(denoised), len(target.observation)
        values, noise = target.observation.values[cases], posterior.noise_variance
        if target.indirect:
            values = torch.cat([values, target.indirect[0].expand(len(x), -1)], 1)
            noise = torch.cat([noise, target.indirect[1]])

        def predict(fields: Tensor) -> Tensor:
            return cast(Physics, target.predict)(fields, cases)

        predicted, derivative, _ = by_autograd(predict, denoised)

        def lift(weights: Tensor) -> Tensor:
            return std * posterior.prior.product(std * derivative.transpose(weights.to(predicted)))

        misfit = values - predicted
        size = misfit[:, count:]
        if target.indirect:  # one probe gives the size of their variance, which is all that their preconditioner knows
            signs = torch.randn(misfit.shape[1], generator=generator(0)).sign().to(misfit)
            signs[:count] = 0
            size = (signs * derivative.apply(lift(signs.expand_as(misfit))))[:, count:].mean(1, keepdim=True).abs()
        noise = torch.cat([noise[:count].expand(len(x), -1), noise[count:] + target.jitter * size], 1)

        def precondition(rows: Tensor) -> Tensor:
            return torch.cat(
                [posterior.solve(rows[:, :count], quick=True), rows[:, count:] / (noise[:, count:] + size)], 1
            )

        weights, _ = conjugate_gradients(
            lambda rows: derivative.apply(lift(rows)) + noise * rows, precondition, misfit, self.iterations, TOLERANCE
        )
        log_likelihood = -0.5 * (misfit * weights).sum(1)
        if not guide:
            return Evaluation(denoised, log_likelihood)
        step = lift(weights)
        pull, least = (weights * derivative.apply(step)).sum(1), (misfit**2 / noise).sum(1)
        shares, settled = torch.zeros_like(least), torch.zeros_like(least, dtype=torch.bool)
        for share in 0.5 ** np.arange(HALVINGS + 1):
            objective = ((values - predict(denoised + share * step)) ** 2 / noise).sum(1) + share**2 * pull
            better = (objective < least) & ~settled
            shares[better], settled = share, settled | better
            if settled.all():
                break
        return Evaluation(denoised, log_likelihood, (step.movedim(0, -1) * shares.to(step)).movedim(-1, 0) / sigma**2)
