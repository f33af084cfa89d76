"""The paper's guided Euler-Maruyama step, GEM."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.diffusion.guidance import Evaluation, GuidedModel
from pgd.diffusion.proposals.base import Move, Proposal
from pgd.numerics import CaseNoise


@dataclass
class GuidedEuler(Proposal):
    """`x' = x + d (D - x) / s^2 + g + sqrt(d) (t / s)^(1 - spread) z`.

    `spread = 1` is GEM and `spread = 0` the ancestral kernel. With few steps the first gives too much variance
    and the second too little; `spread = 1/2` gives each Gaussian mode its own to second order. The step to
    `t = 0` adds no noise, as nothing would remove it.
    """

    spread: float = 1.0

    def step(
        self, model: GuidedModel, x: Tensor, here: Evaluation | None, s: float, t: float, noise: CaseNoise
    ) -> Move:
        assert here is not None and here.direction is not None
        variance = s**2 - t**2
        shift = model.guidance.step_size(variance) * here.direction
        z, scale = noise.normal(x), math.sqrt(variance) * (t / s) ** (1 - self.spread) * (t > 0)
        return Move(torch.lerp(x, here.denoised, variance / s**2).add_(shift).add_(z, alpha=scale), shift, z, scale)
