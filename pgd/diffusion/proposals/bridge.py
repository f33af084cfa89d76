"""A step with nothing to tune."""

import math

import torch
from torch import Tensor

from pgd.diffusion.guidance import Evaluation, GuidedModel
from pgd.diffusion.proposals.base import Move, Proposal
from pgd.numerics import CaseNoise


class Bridge(Proposal):
    """Draw a clean field `x0` from `N(D, C)` given the readings, then go part of the way to it:

    `x' = x0 + (t / s)^2 (x - x0) + t sqrt(1 - t^2 / s^2) z`.

    For a Gaussian prior this is exact at any number of steps.
    """

    starts_in_place = False

    def step(
        self, model: GuidedModel, x: Tensor, here: Evaluation | None, s: float, t: float, noise: CaseNoise
    ) -> Move:
        clean, kept = model.draw(here.denoised if here else model.denoise(x, s), s, noise), (t / s) ** 2
        return Move(torch.lerp(clean, x, kept).add_(noise.normal(x), alpha=t * math.sqrt(1 - kept)))


class WeightedBridge(Bridge):
    """A bridge that gives its density, for covariance guidance.

    Under the step's own Gaussian, the clean field given `x` and `x'` has the mean
    `m = D + C_t ((x' - D) / t^2 - (x - D) / s^2)`, and the unguided over the guided kernel is `l(D, s) / l(m, t)`.
    TDS's weight is then the readings' likelihood under the network's next estimate, over that under `m`.
    """

    def step(
        self, model: GuidedModel, x: Tensor, here: Evaluation | None, s: float, t: float, noise: CaseNoise
    ) -> Move:
        move = super().step(model, x, here, s, t, noise)
        if here is None:  # nothing is weighted
            return move
        guess, denoised = move.x, here.denoised
        if t > 0:
            evidence = (move.x - denoised) / t**2 - (x - denoised) / s**2
            guess = denoised + model.guidance.target.posterior(t).prior.product(evidence)
        guessed = model.guidance.evaluate(lambda *_: guess, move.x, t, model.cases, guide=False)
        return Move(move.x, log_ratio=here.log_likelihood - guessed.log_likelihood)
