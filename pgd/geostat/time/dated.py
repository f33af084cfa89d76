"""Cases that have times: their order, the times that they leave out, and what the run says of them."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from pgd.domain import Time, calendar_of, from_days, to_days, to_labels
from pgd.errors import counted, require
from pgd.geostat.time.clock import ON_STEP, Clock
from pgd.geostat.time.model import TimeModel
from pgd.inference import Case

SHORT_GAP = 8  # steps; such a gap is always filled, and a longer one only while the maps stay few


def order_in_time(model: TimeModel | None, cases: Sequence[Case]) -> list[int]:
    """The cases' positions, the earliest first. Empty unless they are one series whose times the `model` can read."""
    if not (model and all(model.clock.reads(case.time) for case in cases)):
        return []
    days = to_days([case.time for case in cases])  # type: ignore[misc]
    return days.argsort().tolist() if len(np.unique(days)) == len(days) else []


def as_series(model: TimeModel, cases: list[Case], forecast: int, named: Sequence[Time]) -> list[Case]:
    """Gives each case its `series`, and adds the times with no readings: those `named`, left out, and forecast.

    The error bars are widened at the times that the archive does not speak for.
    """
    series = [cases[index] for index in order_in_time(model, cases)]
    require(series or not forecast, f"--forecast needs a series in time, but {_obstacle(model, cases)}.")
    cases = list(cases)
    if read := cast(list[Time], [case.time for case in series]):
        gaps, _ = missing_times(model.clock, sorted({*read, *named}))
        gaps = [time for time in gaps if not model.calendar.unseen(to_days([time])[0])]
        times = sorted({*named, *gaps, *missing_times(model.clock, read, forecast)[1]} - set(read))
        for time, name in zip(times, to_labels([*times, *read]), strict=False):
            cases.append(Case(len(cases), name, series[0].readings.select(slice(0)), cases[0].parameters, time=time))
    for case in cases:
        case.series = series
        factor, warning = model.caution(cast(Time, case.time)) if model.clock.reads(case.time) else (1, "")
        if warning:
            case.factor, case.everywhere, case.warnings = max(case.factor, 1) * factor, True, [warning, *case.warnings]
    return cases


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


def describe_times(model: TimeModel, cases: Sequence[Case], used: bool) -> str:
    if not model.clock.reads(cases[0].time):
        return f"times: not used, as {_obstacle(model, cases)}"
    kind, names = "dates" if model.clock.calendar else "times", model.calendar.names
    if not names:
        parts = ["read, but the prior has no seasons, daily cycle or trend"]
    elif used:
        parts = [f"used for the {', the '.join(names)}"]
    else:
        parts = [f"not used for the {', the '.join(names)}, of which this sampler takes no account"]
    if not cases[0].series:
        parts.append(f"each case stands alone, as {_obstacle(model, cases)}")
    elif empty := [case for case in cases if not len(case.readings)]:
        later = sum(case.time > case.series[-1].time for case in empty)  # type: ignore[operator, misc]
        parts += [f"{counted(len(empty) - later, 'time')} without readings filled in"] * (len(empty) > later)
        parts += [f"{counted(later, 'time')} forecast"] * (later > 0)
    return f"{kind}: {'; '.join(parts)}"


def _obstacle(model: TimeModel, cases: Sequence[Case]) -> str:
    """Why the cases are no series."""
    time = cases[0].time
    if any(case.time is None for case in cases):
        return "the readings have no times (add a column time)"
    if not model.clock.reads(time):
        kinds = (f"{name} dates" if name else "plain numbers" for name in (calendar_of(time), model.clock.calendar))
        return "the readings' times are {} and the prior's are {}".format(*kinds)
    return "several cases have the same time"
