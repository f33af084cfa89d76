"""Cases that have times: their order, the times that they leave out, and what the run says of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pgd.domain.times import Time, calendar_of, from_days, to_days, to_labels
from pgd.errors import counted, require
from pgd.geostat.time.clock import ON_STEP, Clock
from pgd.geostat.time.model import time_model
from pgd.inference.cases import Case
from pgd.inference.file import Prior

SHORT_GAP = 8
"""A gap of up to so many steps is always filled."""


def order_in_time(cases: Sequence[Case], prior: Prior) -> list[int]:
    """The cases' positions, the earliest first. Empty unless they are one series whose times the prior can read."""
    if not all(time_model(prior, case) for case in cases):
        return []
    days = to_days([case.time for case in cases])  # type: ignore[misc]
    return days.argsort().tolist() if len(np.unique(days)) == len(days) else []


def join_in_time(cases: Sequence[Case], prior: Prior) -> None:
    """Gives each case its `series`, and widens the error bars of those that the archive does not speak for."""
    series = [cases[index] for index in order_in_time(cases, prior)]
    for case in cases:
        case.series = series
        _widen(case, prior)


def _widen(case: Case, prior: Prior) -> None:
    if (model := time_model(prior, case)) and case.time is not None:
        factor, warning = model.caution(case.time)
        if warning:
            case.factor, case.everywhere = max(case.factor, 1) * factor, True
            case.warnings = [warning, *case.warnings]


def empty_cases(cases: Sequence[Case], prior: Prior, forecast: int, named: Sequence[Time] = ()) -> list[Case]:
    """The times with no readings, numbered on from the `cases`: those `named`, those left out, and the forecast."""
    model, series = time_model(prior), cases[0].series
    if not (model and series):
        require(not forecast, f"--forecast needs a series in time, but {_obstacle(cases, prior)}.")
        return []
    read: Any = [case.time for case in series]
    gaps, _ = missing_times(model.clock, sorted({*read, *named}))
    gaps = [time for time in gaps if not model.calendar.unseen(to_days([time])[0])]
    later = missing_times(model.clock, read, forecast)[1]
    times = sorted({*named, *gaps, *later} - set(read))
    none, empty = series[0].readings.select(slice(0)), list[Case]()
    for time, name in zip(times, to_labels([*times, *read]), strict=False):
        empty.append(Case(len(cases) + len(empty), name, none, cases[0].parameters, time=time, series=series))
        _widen(empty[-1], prior)
    return empty


def missing_times(clock: Clock, times: Sequence[Time], forecast: int = 0) -> tuple[list[Time], list[Time]]:
    """The steps that the sorted `times` leave out, and the `forecast` steps after them.

    Steps follow the times' own rhythm if they have the archive's step, and otherwise the archive's. Long gaps are
    filled from the shortest up, while they add no more times than there are. Times far apart are not filled in.
    """
    steps = clock.steps(times)
    shifted = steps - steps[-1]
    if np.abs(shifted - shifted.round()).max() < ON_STEP:
        origin, steps = times[-1], shifted
    else:
        origin = from_days([clock.last], calendar_of(times[0]))[0]
        steps = steps - clock.steps([origin])[0]
    following, preceding = np.floor(steps + ON_STEP).astype(int) + 1, np.ceil(steps - ON_STEP).astype(int) - 1
    lengths = (preceding[1:] - following[:-1] + 1).clip(0)
    order = np.argsort(lengths, kind="stable")
    short = lengths[order] <= SHORT_GAP
    filled = np.sort(order[short | (np.cumsum(lengths[order] * ~short) <= len(times))])
    if len(lengths) and np.median(lengths) > SHORT_GAP:
        filled = filled[:0]
    gaps = [step for gap in filled for step in range(following[gap], preceding[gap + 1] + 1)]
    return clock.after(origin, gaps), clock.after(origin, range(following[-1], following[-1] + forecast))


def calendar_reason(prior: Prior, case: Case) -> str:
    """Why the case is kriged about the calendar, or nothing if the prior has none for it."""
    model = time_model(prior, case)
    return "the prior's calendar gives the mean at that time" if model and model.anomalies else ""


def describe_times(cases: Sequence[Case], prior: Prior) -> str:
    """Whether the times were used, in a line. Empty where neither the prior nor the readings have any."""
    model = time_model(prior)
    if not (model and time_model(prior, cases[0])):
        return f"times: not used, as {_obstacle(cases, prior)}" if model or cases[0].time is not None else ""
    kind, names = "dates" if model.clock.calendar else "times", model.calendar.names
    parts = [
        f"used for the {', the '.join(names)}" if names else "read, but the prior has no seasons, daily cycle or trend"
    ]
    if not cases[0].series:
        parts.append(f"each case stands alone, as {_obstacle(cases, prior)}")
    elif empty := [case for case in cases if not len(case.readings)]:
        later = sum(case.time > case.series[-1].time for case in empty)  # type: ignore[operator, misc]
        parts += [f"{counted(len(empty) - later, 'time')} without readings filled in"] * (len(empty) > later)
        parts += [f"{counted(later, 'time')} forecast"] * (later > 0)
    return f"{kind}: {'; '.join(parts)}"


def _obstacle(cases: Sequence[Case], prior: Prior) -> str:
    """Why the cases are no series."""
    model, time = time_model(prior), cases[0].time
    if model is None:
        return "the prior has no model of time (train it anew, on an archive with times)"
    if any(case.time is None for case in cases):
        return "the readings have no times (add a column time)"
    if not model.clock.reads(time):
        kinds = (f"{name} dates" if name else "plain numbers" for name in (calendar_of(time), model.clock.calendar))
        return "the readings' times are {} and the prior's are {}".format(*kinds)
    return "several cases have the same time"
