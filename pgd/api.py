"""From readings to a posterior, and from a prior to sites for sensors, in one call each."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pgd.data.cases import CaseResult
from pgd.data.sentinels import Missing
from pgd.data.sites import task_shown
from pgd.errors import warn
from pgd.hooks import load_part
from pgd.methods.matching import physics_note, problem_for
from pgd.methods.measured import prepare, read_for
from pgd.methods.recovery import Recovery
from pgd.numerics.precision import plain_torch, with_float64
from pgd.observation import Operator
from pgd.pdes import Problem
from pgd.placement.request import Placement, place_sensors
from pgd.prior.file import Prior, load_prior
from pgd.screening.screen import describe_noise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Placement", "Posterior", "place_sensors", "recover"]


class Posterior(CaseResult):
    """`mean`, `std` and `probability` map fields to `(x, y)` arrays, and `samples` to `(draw, x, y)`."""

    def plot(self, fields: Sequence[str] | None = None) -> "Figure":
        """Mean, spread and readings of each field."""
        from pgd.reporting.fields import field_panels

        return field_panels(self, fields)


@plain_torch()
def recover(
    prior: Prior | str | Path,
    readings: Any,
    *,
    noise: float | Sequence[float | None] | None = None,
    case: Any = None,
    problem: Problem | str | None = None,
    parameters: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: str = "cpu",
    columns: str | Mapping[str, Any] | None = None,
    stations: Any = None,
    missing: Missing = None,
    encoding: str | None = None,
    decimal: str | None = None,
    keep_outliers: bool = False,
    quiet: bool = False,
    footprint: Any = None,
    operator: Operator | None = None,
    good: Any = None,
    dates: str | None = None,
    **options: Any,
) -> Posterior:
    """The posterior of all fields, given one case's readings.

    `readings` is a sensor table's path, or its columns as a dict or DataFrame; a single value stands for a whole
    column. `case` picks one of several in the table. Noise that is not stated is estimated. The other options are
    those of `pgd.predict`. An `operator` says what the readings measure, if that is not the value at a point.
    Unless `quiet`, it prints how it read the table and what it chose.
    """
    prior = prior if isinstance(prior, Prior) else load_prior(prior)
    problem = problem_for(prior, problem)
    reading = {"columns": columns, "stations": stations, "missing": missing, "encoding": encoding, "decimal": decimal}
    table = read_for(prior, problem, readings, noise, footprint=footprint, good=good, dates=dates, **reading)
    picked = replace(table.pick(case), operator=None if operator is None else load_part(operator, Operator, "stencil"))
    (chosen,) = prepare([picked], prior, problem, parameters, keep_outliers)
    if note := physics_note(prior, problem):
        warn(note)
    recovery = Recovery(prior, problem, task_shown(chosen.readings, problem), seed, **options).to(with_float64(device))
    recovery.batch_size(chosen, 1)
    if not quiet:
        lines = [
            f"readings: {table.describe()}",
            describe_noise([chosen], prior.units),
            recovery.choose(chosen).describe(),
        ]
        print("\n".join(filter(None, lines)))
    (result,) = recovery([chosen])
    return Posterior(**{**vars(result), "index": picked.index, "warnings": table.warnings + result.warnings})
