"""What the time-dependent problems share."""

import math

import torch
from torch import Tensor

from pgd.errors import require
from pgd.pdes.base import Fields, Problem

MAX_STEPS = 100_000


class Evolution(Problem):
    """The outputs are the state after `duration`, and the residual is `(output - integrated input) / duration`."""

    @property
    def duration(self) -> float:
        return self.constants["duration"]

    def residual(self, fields: Fields, parameters: Fields) -> Tensor:
        solved = self.solve(self.admissible(fields, parameters), parameters)
        return torch.stack([fields[name] - solved[name] for name in self.outputs], 1) / self.duration


def stable_steps(needed: float, at_least: int, problem: Problem) -> int:
    """Round up the step count that stability needs, or refuse one that would never finish."""
    require(
        needed <= MAX_STEPS,
        f"{problem.name} would need {needed:.3g} steps to stay stable (the limit is {MAX_STEPS}). "
        "Check the constants and the units of the fields.",
    )
    return max(at_least, math.ceil(needed))
