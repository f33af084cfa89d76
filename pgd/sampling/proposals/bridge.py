"""A step with nothing to tune."""

import math

import torch
from torch import Tensor

from pgd.numerics.randomness import CaseNoise
from pgd.sampling.guidance import Evaluation, GuidedModel
from pgd.sampling.proposals.base import Move, Proposal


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
