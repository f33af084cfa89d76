"""One case on its way in and out: its readings, and the posterior drawn from them. All in physical units."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pgd.domain import Time
from pgd.inference.indirect import Indirect
from pgd.inference.unknown import Unknown
from pgd.observation import Operator, Readings
from pgd.pdes import Problem

__all__ = ["Case", "CaseResult", "Item", "Readings", "Time"]


@dataclass
class Case:
    """All that a sampler may see. `index` is its position in the run.

    Readings from a table come with their `rows` in it, and with a `sigma` of NaN where their noise is not stated.
    Screening them gives the rest: which are `excluded`, the `factor` by which they scale the prior's variance, and
    the `checks` and `warnings` that join the result.

    The factor holds near the readings, or `everywhere` for a case that is unlike the archive as a whole.
    `stations` names each reading's station, and `instruments` numbers the files that they came from, where known.
    A user's `operator` says what the readings see. `series` holds all the cases that have times, in their order,
    and `noise` what that series says of each `sigma` that is not stated. Under a prior's transform, the `readings`
    stand in for those that were `measured`. `indirect` readings are of derived fields, of measurements and of the
    trajectory. The result is to hold that at `times`, and the `unknown` constants.
    """

    index: int
    name: str
    readings: Readings
    parameters: dict[str, np.ndarray] = field(default_factory=dict)
    rows: np.ndarray | None = None
    excluded: np.ndarray | None = None
    factor: float = 1.0
    checks: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    time: Time | None = None
    stations: np.ndarray | None = None
    instruments: np.ndarray | None = None
    operator: Operator | None = None
    everywhere: bool = False
    series: Sequence["Case"] = field(default=(), repr=False, compare=False)
    noise: np.ndarray | None = None
    measured: Readings | None = None
    indirect: Indirect | None = None
    times: tuple[float, ...] = ()
    unknown: tuple[Unknown, ...] = ()

    @property
    def needs_simulator(self) -> bool:
        """Whether it asks for what no prior of the fields can give."""
        return bool(self.times or self.unknown or (self.indirect and len(self.indirect.times)))

    def can_solve(self, problem: Problem) -> bool:
        """Whether each of the problem's parameters is given or inferred."""
        return set(problem.parameter_shapes) <= {*self.parameters, *(unknown.name for unknown in self.unknown)}

    def reads_outputs(self, problem: Problem) -> bool:
        return bool(self.used.field.max(initial=-1) >= len(problem.inputs))

    @property
    def key(self) -> int:
        """Picks its random numbers. It comes from the name, so that no other case in a table changes them."""
        return int(self.name) if self.name.isdecimal() and len(self.name) < 19 else zlib.crc32(self.name.encode())

    @property
    def used(self) -> Readings:
        return self.readings if self.excluded is None else self.readings.select(~self.excluded)

    @property
    def noise_levels(self) -> np.ndarray:
        """Those of all the readings that are used, indirect ones too."""
        return np.concatenate([self.used.sigma, self.indirect.sigma if self.indirect else []])

    def as_measured(self) -> "Case":
        """With its readings in the fields' own units."""
        return self if self.measured is None else replace(self, readings=self.measured, measured=None)


@dataclass
class CaseResult:
    """The posterior of one case.

    `samples[field]` is `(draw, x, y)`, and also holds the problem's derived quantities. `ess (draw, step)` is a
    share of the population. `levels` gives the two values of each two-valued field. `diagnostics` holds the
    figures that need no truth. Nodes outside the domain are NaN. `set_aside` marks the `readings` that were not used.
    `method` names the method that made the draws, `settings` holds its options, and `reason` says why it was chosen.
    `mean` and `std` are the `exact_mean` and `exact_std` where the method knows those, and else the draws'. With
    `exact_moments` they describe a Gaussian, but for the fields that have `quantiles (score, ...)`. If `paired`, draw
    `2k + 1` mirrors draw `2k`.
    `bounds` has the ends, where there are any, of each field whose draws are not Gaussian.
    `trajectory[output]` is `(draw, time, ...)`, at the `times`. `constants[name]` is `(draw, ...)`, and
    `constant_priors[name]` holds evenly spaced quantiles of its prior.
    """

    index: int
    name: str
    grid: Any
    fields: tuple[str, ...]
    readings: Readings
    samples: dict[str, np.ndarray]
    ess: np.ndarray
    levels: dict[str, tuple[float, float]]
    diagnostics: dict[str, float]
    warnings: list[str] = field(default_factory=list)
    truth: dict[str, np.ndarray] | None = None
    units: dict[str, str] = field(default_factory=dict)
    set_aside: np.ndarray | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    method: str = ""
    reason: str = ""
    exact_moments: bool = False
    bounds: dict[str, tuple[float | None, float | None]] = field(default_factory=dict)
    time: Time | None = None
    exact_mean: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    exact_std: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    quantiles: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    paired: bool = False
    times: Sequence[float] = ()
    trajectory: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    constants: dict[str, np.ndarray] = field(default_factory=dict)
    constant_priors: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    true_trajectory: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    true_constants: dict[str, np.ndarray] = field(default_factory=dict)

    def at_time(self, position: int) -> "CaseResult":
        """The outputs at one of the `times`, as a result of their own."""
        samples = {name: states[:, position] for name, states in self.trajectory.items()}
        truth = {name: states[position] for name, states in self.true_trajectory.items()} or None
        readings = Readings.empty(self.readings.points.shape[1])
        state = CaseResult(self.index, self.name, self.grid, tuple(samples), readings, samples, self.ess, {}, {})
        return replace(state, truth=truth, units=self.units, time=self.times[position])

    @property
    def log_evidence(self) -> float | None:
        """The log of the readings' density under the prior, where the particles' weights estimate it."""
        return self.diagnostics.get("log_evidence")

    @cached_property
    def mean(self) -> dict[str, np.ndarray]:
        return {name: draws.mean(0) for name, draws in self.samples.items()} | self.exact_mean

    @cached_property
    def std(self) -> dict[str, np.ndarray]:
        """That of a single draw is zero."""
        return {
            name: draws.std(0, np.float64, ddof=int(len(draws) > 1)).astype(draws.dtype)  # squares may overflow
            for name, draws in self.samples.items()
        } | self.exact_std

    @cached_property
    def probability(self) -> dict[str, np.ndarray]:
        """For each two-valued field, the share of draws nearer to its upper value."""
        return {
            name: (self.samples[name] > sum(pair) / 2).mean(0, np.float32) + 0 * self.mean[name]
            for name, pair in self.levels.items()
        }


Item = tuple[Case, dict[str, np.ndarray] | None]  # a case, and beside it the truth, if that is known


def task_shown(sites: Readings, problem: Problem) -> str:
    """The task that the fields of these sites pose."""
    named = {problem.fields[channel] for channel in np.unique(sites.field) if channel >= 0}
    return problem.task_of(named) if named else problem.tasks[0]


def task_posed(cases: Sequence[Case], problem: Problem) -> str:
    """By all their readings, indirect ones too."""
    placed = Readings.join([case.used for case in cases])
    if not any(case.indirect for case in cases):
        return task_shown(placed, problem)
    simulated = problem.has_measure or any(case.needs_simulator for case in cases)
    measured = simulated and placed.field.min(initial=len(problem.inputs)) >= len(problem.inputs)
    return "inverse" if measured and "inverse" in problem.tasks else "joint"
