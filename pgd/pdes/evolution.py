"""What the time-dependent problems share."""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from pgd.errors import require
from pgd.numerics import Linearisation, by_autograd
from pgd.pdes.base import Fields, Problem

MAX_STEPS = 100_000  # more point to wrong constants or units, and would never finish
SNAPSHOTS = 10  # evenly spaced times of a run, as in the paper


class Evolution(Problem):
    """The outputs are the state after `duration`, and the residual is `(output - integrated input) / duration`."""

    @property
    def duration(self) -> float:
        return self.constants["duration"]

    def evolve(self, state: Tensor, time: float) -> Tensor:
        """Inputs `(case, inputs, x, y)` after any time, or a rough guess of them before it if that is negative.

        Only for systems whose outputs are their inputs at a later time. It is all that `--guidance window` needs.
        It may take a third argument, `parameters`.
        """
        raise NotImplementedError

    def linearised(self, state: Tensor, time: float) -> Linearisation:
        """`evolve` for a search, where speed counts for more than digits."""
        return by_autograd(lambda start: self.evolve(start, time), state)

    @property
    def has_windows(self) -> bool:
        return type(self).evolve is not Evolution.evolve

    def residual(self, fields: Fields, parameters: Fields) -> Tensor:
        solved = self.solve(self.admissible(fields, parameters), parameters)
        return torch.stack([fields[name] - solved[name] for name in self.outputs], 1) / self.duration


def snapshot_times(problem: Problem) -> Tensor:
    """The last is the constant `duration`."""
    return problem.constants["duration"] * torch.arange(1, SNAPSHOTS + 1).double() / SNAPSHOTS


def in_legs(state: Tensor, times: Tensor, advance: Callable[[Tensor, float, float], Tensor]) -> Tensor:
    """The states `(case, time, ...)` at the rising `times`, where `advance(state, start, end)` goes to the next."""
    states = []
    for start, end in pairwise([0.0, *times.tolist()]):
        states.append(state := advance(state, start, end) if end > start else state)
    return torch.stack(states, 1)


def stable_steps(needed: float, at_least: int, problem: Problem) -> int:
    """Round up the step count that stability needs, or refuse one that would never finish."""
    require(
        needed <= MAX_STEPS,
        f"{problem.name} would need {needed:.3g} steps to stay stable (the limit is {MAX_STEPS}). "
        "Check the constants and the units of the fields.",
    )
    require(at_least <= MAX_STEPS, f"{problem.name} cannot go so far in time: the limit is {MAX_STEPS} steps.")
    return max(at_least, math.ceil(needed))
