"""How particles move from noise level `s` down to `t`, with `d = s^2 - t^2` and the guidance shift `g`."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from pgd.sampling.guidance import Evaluation, GuidedModel
from pgd.sampling.randomness import CaseNoise


@dataclass
class Move:
    """The new particles. A Gaussian step also gives `g`, its standard normal `z` and the scale of its noise."""

    x: Tensor
    shift: Tensor | None = None
    noise: Tensor | None = None
    scale: float = 0.0


class Proposal(Protocol):
    @property
    def starts_in_place(self) -> bool:
        """Whether `step` uses the evaluation at `(x, s)`, which is then shared with the weights."""

    def step(
        self, model: GuidedModel, x: Tensor, here: Evaluation | None, s: float, t: float, noise: CaseNoise
    ) -> Move: ...


@dataclass
class GuidedEuler:
    """`x' = x + d (D - x) / s^2 + g + sqrt(d) (t / s)^(1 - spread) z`.

    `spread = 1` is GEM and `spread = 0` the ancestral kernel. With few steps the first gives too much variance
    and the second too little; `spread = 1/2` gives each Gaussian mode its own to second order. The step to
    `t = 0` adds no noise, as nothing would remove it.
    """

    spread: float = 1.0
    starts_in_place = True

    def step(
        self, model: GuidedModel, x: Tensor, here: Evaluation | None, s: float, t: float, noise: CaseNoise
    ) -> Move:
        assert here is not None and here.direction is not None
        variance = s**2 - t**2
        shift = model.guidance.step_size(variance) * here.direction
        z, scale = noise.normal(x), math.sqrt(variance) * (t / s) ** (1 - self.spread) * (t > 0)
        return Move(torch.lerp(x, here.denoised, variance / s**2).add_(shift).add_(z, alpha=scale), shift, z, scale)


@dataclass
class GuidedHeun:
    """Raise the noise to `h = s (1 + churn)`, take a Heun step of the probability-flow ODE to `t`, and add `g`.

    `g` is taken at the raised point, with `d = h^2 - t^2`. This is SOSaG, and DiffPDE without churn.
    """

    churn: float = 0.0

    @property
    def starts_in_place(self) -> bool:
        return self.churn == 0

    def step(
        self, model: GuidedModel, x: Tensor, here: Evaluation | None, s: float, t: float, noise: CaseNoise
    ) -> Move:
        raised = s * (1 + self.churn)
        if self.churn:
            x = x.add(noise.normal(x), alpha=math.sqrt(raised**2 - s**2))
            here = model.evaluate(x, raised, guide=True)
        assert here is not None and here.direction is not None
        slope = (x - here.denoised) / raised
        if t > 0:
            euler = x.add(slope, alpha=t - raised)
            slope = torch.lerp(slope, (euler - model.denoise(euler, t)) / t, 0.5)
        return Move(
            x.add(slope, alpha=t - raised).add_(here.direction, alpha=model.guidance.step_size(raised**2 - t**2))
        )
