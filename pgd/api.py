"""From readings to a posterior, and from a prior to sites for sensors, in one call each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from pgd.data.sentinels import Missing
from pgd.errors import warn
from pgd.hooks import load_part
from pgd.inference import Case, CaseResult, Prior, Recovery, load_prior, task_posed
from pgd.inference.matching import physics_note, problem_for
from pgd.jobs.plan import Plan
from pgd.modules.loop import PROGRESS, predict_cases
from pgd.numerics import plain_torch, with_float64
from pgd.observation import Operator
from pgd.outputs.sequence import CaseSequence
from pgd.outputs.statistics import Request, parse_exceed, plain_layout
from pgd.pdes import Problem
from pgd.placement.request import Placement, place_sensors
from pgd.screening.findings import describe_noise
from pgd.screening.measured import TABLE_OPTIONS, cases_for, read_for

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

    from pgd.data.tables.merging import SensorTable

__all__ = ["Placement", "Posterior", "place_sensors", "recover", "recover_series"]


@dataclass
class Posterior(CaseResult):
    """What `recover` found for one case.

    `mean`, `std` and `probability` map fields to arrays of the domain's shape, and `samples` to `(draw, ...)`.
    `set_aside` marks the `readings` that were not used, and `method` and `reason` say what ran and why. `ess` is
    `(draw, step)`. `diagnostics` holds the checks that need no truth, and `warnings` all that was warned of.
    `trajectory` maps outputs to `(draw, time, ...)`, at the `times`, and `constants` the unknown ones to `(draw, ...)`.
    """

    request: Request | None = field(default=None, repr=False, compare=False)

    def plot(self, fields: Sequence[str] | None = None) -> "Figure":
        """Mean, standard deviation and readings of each field."""
        from pgd.reporting.fields import field_panels

        return field_panels(self, fields)

    def to_xarray(self, exceed: str | Mapping[str, float] | None = None) -> "xarray.Dataset":
        """The dataset of `predictions.nc`, with this one case or time. `exceed` replaces that given to `recover`."""
        from pgd.outputs.in_memory import DatasetWriter

        request = replace(self._request, points=None)
        if exceed:
            request = replace(request, thresholds=parse_exceed(exceed, self.fields))
        writer = DatasetWriter(request, CaseSequence([self]))
        writer.write([self])
        return writer.dataset

    @property
    def quantities(self) -> "pandas.DataFrame":
        """This case's rows of `quantities.csv`."""
        return self._table("quantities.csv")

    @property
    def points(self) -> "pandas.DataFrame":
        """This case's rows of `points.csv`, for the points given as `at`."""
        return self._table("points.csv")

    @property
    def _request(self) -> Request:
        request = self.request or Request(self.grid, self.fields, self.units, plain_layout(self.grid))
        return request.along(self.times, self.trajectory)

    def _table(self, name: str) -> "pandas.DataFrame":
        import pandas

        from pgd.outputs.files import ROWS, headings

        request, sequence = self._request, CaseSequence([self])
        rows = [[*sequence.labels, *row] for row in ROWS[name](request, self, request.statistics(self))]
        return pandas.DataFrame(rows, columns=[sequence.heading, *headings(request)[name]])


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
    trajectory: bool = False,
    at: Any = None,
    exceed: str | Mapping[str, float] | None = None,
    **options: Any,
) -> Posterior:
    """The posterior of all fields, given one case's readings.

    `readings` is a sensor table's path, or its columns as a dict or DataFrame; a single value stands for a whole
    column. `case` picks one of several in the table, or one of the times of a `forecast`. Noise that is not stated is
    estimated. The other options are those of `pgd.predict`.

    An `executor`, of `concurrent.futures` or Dask, runs a simulator that has no gradient.
    An `operator` says what the readings measure, if that is not the value at a point.
    Unless `quiet`, it prints how it read the table and what it chose.
    """
    reading = {"columns": columns, "stations": stations, "missing": missing, "encoding": encoding, "decimal": decimal}
    reading |= {"footprint": footprint, "good": good, "dates": dates, "trajectory": trajectory}
    prior, problem, table, request = _read(prior, problem, readings, noise, at, exceed, reading)
    operator = None if operator is None else load_part(operator, Operator, "stencil")
    prepared = partial(cases_for, table, prior, problem, parameters, keep_outliers, operator=operator, **options)
    if options.get("forecast"):
        picked = chosen = replace(table, cases=prepared()).pick(case)
    else:
        picked, (chosen,) = table.pick(case), prepared(case=table.pick(case).name)
    task = task_posed([chosen if len(chosen.readings) or chosen.indirect else table.cases[-1]], problem)
    recovery = Recovery(prior, problem, task, seed, **options).to(with_float64(device))
    recovery.batch_size(chosen, 1)
    if not quiet:
        choice = recovery.choose(chosen)
        _say(table, [chosen], prior, [prior.background.describe_times([chosen], choice.uses_time), choice.describe()])
    (result,) = recovery([chosen])
    values = {entry.name: getattr(result, entry.name) for entry in fields(result)}
    return replace(Posterior(**values), index=picked.index, warnings=table.warnings + result.warnings, request=request)


@plain_torch()
def recover_series(
    prior: Prior | str | Path,
    readings: Any,
    *,
    noise: float | Sequence[float | None] | None = None,
    problem: Problem | str | None = None,
    parameters: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: str = "cpu",
    keep_outliers: bool = False,
    quiet: bool = False,
    operator: Operator | None = None,
    at: Any = None,
    exceed: str | Mapping[str, float] | None = None,
    quantities: bool = False,
    batch_size: int | None = None,
    **options: Any,
) -> "xarray.Dataset":
    """All cases or times of the readings, as the dataset of `predictions.nc`. The options are those of `recover`.

    The points `at` add `FIELD_at`, and `quantities` adds `FIELD_area_mean`, `FIELD_max`, `FIELD_min` and, with
    `exceed`, `FIELD_exceeded`. Each has its `_std`, `_p05` and `_p95`.
    """
    from pgd.outputs.in_memory import DatasetWriter

    reading = {key: options.pop(key, None) for key in (*TABLE_OPTIONS, "trajectory")}
    prior, problem, table, request = _read(prior, problem, readings, noise, at, exceed, reading)
    operator = None if operator is None else load_part(operator, Operator, "stencil")
    cases = cases_for(table, prior, problem, parameters, keep_outliers, operator=operator, **options)
    task = task_posed(cases, problem)
    recovery = Recovery(prior, problem, task, seed, **options)
    plan = Plan(recovery, [(case, None) for case in cases], batch_size)
    if not quiet:
        _say(table, cases, prior, plan.notes)
    writer = DatasetWriter(
        request.along(recovery.pose(cases[0]).times, problem.outputs), CaseSequence(cases), quantities
    )
    with tqdm(desc="sampling", total=len(cases) + 1e-6, bar_format=PROGRESS, delay=2, disable=quiet) as bar:
        recovery.on_progress = bar.update
        predict_cases(recovery, cases, plan.batch_size, writer.write, with_float64(device))
    return writer.dataset


def _read(
    prior: Any, problem: Any, readings: Any, noise: Any, at: Any, exceed: Any, reading: dict[str, Any]
) -> tuple[Prior, Problem, "SensorTable", Request]:
    prior = prior if isinstance(prior, Prior) else load_prior(prior)
    problem = problem_for(prior, problem)
    table = read_for(prior, problem, readings, noise, **reading)
    if note := physics_note(prior, problem):
        warn(note)
    return prior, problem, table, Request.of(prior, problem, at, exceed, reading)


def _say(table: "SensorTable", cases: list[Case], prior: Prior, methods: list[str]) -> None:
    lines = [f"readings: {table.describe()}", describe_noise(cases, prior.units)]
    print("\n".join(filter(None, lines + methods)))
