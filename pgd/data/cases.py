"""One case on its way in and out: its readings, and the posterior drawn from them. All in physical units."""

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from pgd.pdes import Grid


@dataclass
class Readings:
    """`field (M,)` indexes the problem's fields, `points` is `(M, 2)`, and `sigma` is the noise level."""

    field: np.ndarray
    points: np.ndarray
    value: np.ndarray
    sigma: np.ndarray

    def __len__(self) -> int:
        return len(self.value)

    def arrays(self) -> dict[str, np.ndarray]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    def select(self, rows: np.ndarray | slice) -> "Readings":
        return Readings(**{name: array[rows] for name, array in self.arrays().items()})

    def of(self, field: int) -> "Readings":
        return self.select(self.field == field)

    @staticmethod
    def join(parts: list["Readings"]) -> "Readings":
        return Readings(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0].arrays()})


@dataclass
class Case:
    """All that a sampler may see. `index` picks the case's random numbers.

    Readings from a table come with their `rows` in it, and with a `sigma` of NaN where their noise is not stated.
    Screening them gives the rest: which are set `aside`, the `factor` by which they scale the prior's variance, and
    the `checks` and `warnings` that join the result.
    """

    index: int
    name: str
    readings: Readings
    parameters: dict[str, np.ndarray] = field(default_factory=dict)
    rows: np.ndarray | None = None
    aside: np.ndarray | None = None
    factor: float = 1.0
    checks: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def used(self) -> Readings:
        return self.readings if self.aside is None else self.readings.select(~self.aside)


@dataclass
class CaseResult:
    """The posterior of one case.

    `samples[field]` is `(draw, x, y)`, and also holds the problem's derived quantities. `ess (draw, step)` is a
    share of the population. `levels` gives the two values of each two-valued field. `diagnostics` holds the
    figures that need no truth. Nodes outside the domain are NaN. `set_aside` marks the `readings` that were not used.
    """

    index: int
    name: str
    grid: Grid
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

    @cached_property
    def mean(self) -> dict[str, np.ndarray]:
        return {name: draws.mean(0) for name, draws in self.samples.items()}

    @cached_property
    def std(self) -> dict[str, np.ndarray]:
        """Zero for a single draw."""
        return {name: draws.std(0, ddof=int(len(draws) > 1)) for name, draws in self.samples.items()}

    @cached_property
    def probability(self) -> dict[str, np.ndarray]:
        """For each two-valued field, the share of draws nearer to its upper value."""
        return {
            name: (self.samples[name] > sum(pair) / 2).mean(0, np.float32) + 0 * self.mean[name]
            for name, pair in self.levels.items()
        }


Item = tuple[Case, dict[str, np.ndarray] | None]
"""A case, and beside it the truth, if that is known."""
