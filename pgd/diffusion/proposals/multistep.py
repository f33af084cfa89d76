"""A step of second order that costs no further denoiser call, as in SDE-DPM-Solver++(2M) (Lu et al., 2022)."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from pgd.diffusion.guidance import Evaluation, GuidedModel
from pgd.diffusion.proposals.base import Move
from pgd.diffusion.proposals.euler import GuidedEuler
from pgd.numerics import CaseNoise


@dataclass
class Multistep(GuidedEuler):
    """The ancestral step heads for the guided estimate `E = D + g s^2 / d`. This one heads for that estimate at the
    middle of the step, extrapolated in `log s` from the level `r` before:

    `E + (E - E_r) log(s / t) / (2 log(r / s))`.
    """

    spread: float = 0.0

    def step(
        self, model: GuidedModel, x: Tensor, here: Evaluation | None, s: float, t: float, noise: CaseNoise
    ) -> Move:
        move, share = super().step(model, x, here, s, t, noise), 1 - (t / s) ** 2
        assert here is not None and move.shift is not None
        model.carried = estimate = here.denoised.add(move.shift, alpha=1 / share)
        if here.carried is None or t == 0:
            return move
        before = min(level for level in model.guidance.target.levels if level > s)
        extra = (estimate - here.carried).mul_(share * math.log(s / t) / (2 * math.log(before / s)))
        return replace(move, x=move.x.add_(extra), shift=move.shift + extra)
