"""From a user's table to cases that a sampler can take."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from pgd.commands.sampler import check_option
from pgd.domain import Time
from pgd.errors import require, warn
from pgd.inference import Case, Prior
from pgd.inference.limits import MAX_READINGS
from pgd.inference.matching import checked_parameters
from pgd.inference.simulated.posing import require_trajectory
from pgd.observation import Operator
from pgd.pdes import Problem
from pgd.screening.screen import Screen

if TYPE_CHECKING:
    from pgd.data.tables.merging import SensorTable

TABLE_OPTIONS = ("encoding", "decimal", "columns", "stations", "missing", "footprint", "good", "dates")
SEPARATE_TIMES = (
    "The table's times only label separate cases, each read at the end of its own run. If they are times of one run, "
    "pass --trajectory."
)


def read_for(prior: Prior, problem: Problem, source: Any, noise: float | None, **options: Any) -> "SensorTable":
    from pgd.data.tables.measurements import read_with_indirect  # and with it pandas
    from pgd.data.tables.sensors import read_sensors

    own = {"units": prior.units, "calendar": prior.calendar, "steps": prior.steps}
    if runs := bool(options.pop("trajectory", None)):
        require_trajectory(problem, "--trajectory")
    indirect = runs or problem.has_measure or type(problem).derived is not Problem.derived
    if options.get("sites") or not indirect:
        table = read_sensors(source, problem.fields, problem.grid, noise, **own, **options)
    else:
        table = read_with_indirect(source, problem, noise, runs=runs, **own, **options)
    times = {case.time for case in table.cases} - {None, problem.constants.get("duration")}
    if problem.has_trajectory and not runs and (times or any(name.lower() in ("time", "t") for name in table.ignored)):
        table.warnings.insert(0, SEPARATE_TIMES)
        warn(SEPARATE_TIMES)
    return table


def cases_for(
    table: "SensorTable",
    prior: Prior,
    problem: Problem,
    parameters: Mapping[str, Any] | None = None,
    keep_outliers: bool = False,
    *,
    case: Any = None,
    operator: Operator | None = None,
    **options: Any,
) -> list[Case]:
    """The table's cases in its order, screened, and then the times of its series that have no readings.

    With `case`, that one alone, which its neighbours in time still inform. `options` are the sampler's.
    """
    history, forecast = options.get("history") or "both", options.get("forecast") or 0
    check_option("history", history)
    check_option("forecast", forecast)
    by_solver = problem.has_trajectory and not prior.space.times
    require(
        not (forecast and by_solver),
        "This PDE is forecast by its solver. Pass --trajectory and --times in place of --forecast.",
    )
    cases = [replace(one, operator=operator) for one in table.cases] if operator else table.cases
    keep_outliers = keep_outliers or bool(options.get("unknown"))  # the prior knows only its own constants
    if case is None:
        return prepare(cases, prior, problem, parameters, keep_outliers, history, None, forecast, table.empty_times)
    require(not forecast, "--forecast follows a table's last time. Leave out --case.")
    picked = table.pick(case)
    position = next(index for index, one in enumerate(table.cases) if one is picked)
    return prepare(cases, prior, problem, parameters, keep_outliers, history, position)


def prepare(
    cases: list[Case],
    prior: Prior,
    problem: Problem,
    parameters: Mapping[str, Any] | None,
    keep_outliers: bool,
    history: str = "both",
    only: int | None = None,
    forecast: int = 0,
    empty_times: Sequence[Time] = (),
) -> list[Case]:
    """Numbered from zero, with their parameters, screened, and joined in a series. `only` picks one by its position."""
    known, background = checked_parameters(problem, parameters), prior.background
    wanted = list(range(len(cases))) if only is None else sorted({only, *background.informing(cases, only, history)})
    most = max(len(cases[index].readings) for index in wanted)
    require(most <= MAX_READINGS, f"A case has {most} readings, and the limit is {MAX_READINGS}. Use fewer.")
    cases = background.check_series(prior, cases, history, keep_outliers)
    matrix = background.sensor_covariance(prior, [cases[index] for index in wanted])
    screen = Screen(prior, problem.grid, keep_outliers, matrix)
    screened = [
        screen(replace(cases[index], index=index if only is None else 0, parameters=known))
        for index in tqdm(wanted, "checking the readings", unit=" cases", mininterval=1, delay=2)
    ]
    series = background.as_series(screened, forecast, empty_times)
    return series if only is None else [series[wanted.index(only)]]
