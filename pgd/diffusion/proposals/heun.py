"""The paper's second-order steps, SOSaG and DiffPDE."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.diffusion.guidance import Evaluation, GuidedModel
from pgd.diffusion.proposals.base import Move, Proposal
from pgd.numerics import CaseNoise


@dataclass
class GuidedHeun(Proposal):
    """Raise the noise to `h = s (1 + churn)`, take a Heun step of the probability-flow ODE to `t`, and add `g`.

    `g` is taken at the raised point, with `d = h^2 - t^2`. This is SOSaG, and DiffPDE without churn.
    """

    churn: float = 0.0

    @property
    def starts_in_place(self) -> bool:  # type: ignore[override]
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
        step_size = model.guidance.step_size(raised**2 - t**2)
        return Move(x.add(slope, alpha=t - raised).add_(here.direction, alpha=step_size))
