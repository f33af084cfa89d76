"""From a user's table to cases that a sampler can take."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from pgd.commands.sampler import check_option
from pgd.domain.times import to_days
from pgd.errors import require
from pgd.geostat.series import within_reach
from pgd.geostat.stations.screening import check_stations
from pgd.geostat.time.dated import describe_times, empty_cases, join_in_time, order_in_time
from pgd.geostat.time.model import time_model
from pgd.geostat.warps.screening import screen_for
from pgd.inference.cases import Case
from pgd.inference.file import Prior
from pgd.inference.limits import MAX_READINGS
from pgd.inference.matching import checked_parameters
from pgd.observation import Operator
from pgd.pdes import Problem

if TYPE_CHECKING:
    from pgd.data.tables.sensors import SensorTable

__all__ = ["TABLE_OPTIONS", "cases_for", "describe_times", "prepare", "read_for"]
TABLE_OPTIONS = ("encoding", "decimal", "columns", "stations", "missing", "footprint", "good", "dates")


def read_for(prior: Prior, problem: Problem, source: Any, noise: float | None, **options: Any) -> "SensorTable":
    from pgd.data.tables.sensors import read_sensors  # and with it pandas

    return read_sensors(
        source,
        problem.fields,
        problem.grid,
        noise,
        units=prior.units,
        calendar=prior.calendar,
        steps=prior.steps,
        **options,
    )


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
    cases = [replace(one, operator=operator) for one in table.cases] if operator else table.cases
    if case is None:
        screened = prepare(cases, prior, problem, parameters, keep_outliers, history)
        return screened + empty_cases(screened, prior, forecast, table.empty_times)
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
) -> list[Case]:
    """Numbered from zero, with their parameters, screened, and joined in a series. `only` picks one by its position."""
    known, screen = checked_parameters(problem, parameters), screen_for(prior, problem.grid, keep_outliers)
    order = order_in_time(cases, prior) if history != "none" or only is None else []
    wanted = list(range(len(cases))) if only is None else sorted({only, *_near(cases, order, only, prior, history)})
    most = max(len(cases[index].readings) for index in wanted)
    require(most <= MAX_READINGS, f"A case has {most} readings, and the limit is {MAX_READINGS}. Use fewer.")
    checked: dict[int, Case] = {}
    if order and history != "none":
        found = check_stations(prior, [cases[index] for index in order], history == "past", keep_outliers)
        checked = dict(zip(order, found, strict=True))
    if order and (model := time_model(prior)):
        screen.network = model.space_time(prior, [cases[index] for index in wanted])
    screened = {}
    for index in tqdm(wanted, "checking the readings", unit=" cases", mininterval=1, delay=2):
        one = checked.get(index, cases[index])
        screened[index] = screen(replace(one, index=index if only is None else 0, parameters=known))
    join_in_time(list(screened.values()), prior)
    return list(screened.values()) if only is None else [screened[only]]


def _near(cases: list[Case], order: list[int], index: int, prior: Prior, history: str) -> list[int]:
    """The positions of the cases that may inform the one at this `index`."""
    if not (order and (model := time_model(prior))):
        return []
    times: Any = [cases[position].time for position in order]
    sides = within_reach(model, to_days(times), model.clock.steps(times), cases[index].time, history)
    return [order[rank] for side in sides for rank in side]
