"""From a user's table to cases that a sampler can take."""

from collections.abc import Mapping
from dataclasses import replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from pgd.data.cases import Case
from pgd.errors import require
from pgd.methods.limits import MAX_READINGS
from pgd.methods.matching import checked_parameters
from pgd.pdes import Problem
from pgd.prior.file import Prior
from pgd.screening.screen import Screen

if TYPE_CHECKING:
    from pgd.data.tables.sensors import SensorTable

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


def prepare(
    cases: list[Case], prior: Prior, problem: Problem, parameters: Mapping[str, Any] | None, keep_outliers: bool
) -> list[Case]:
    """Numbered from zero, with their parameters, and screened."""
    known, screen = checked_parameters(problem, parameters), Screen(prior, problem.grid, keep_outliers)
    most = max(len(case.readings) for case in cases)
    require(most <= MAX_READINGS, f"A case has {most} readings, and the limit is {MAX_READINGS}. Use fewer.")
    shown = tqdm(cases, "checking the readings", unit=" cases", mininterval=1, delay=2)
    screened = [screen(replace(case, index=index, parameters=known)) for index, case in enumerate(shown)]
    series = sorted((case for case in screened if case.time is not None), key=attrgetter("time"))
    for case in series:
        case.series = series
    return screened
