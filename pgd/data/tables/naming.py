"""Which case each row of a table belongs to, and each case's name and time."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from pgd.data.tables.columns import role_in_table
from pgd.data.tables.rows import Rows
from pgd.data.tables.table import combinations, labels, tidy
from pgd.data.tables.timing import ZONE_COLUMN, NoTimes, Reckoning, date_parts, holds_dates, read_times
from pgd.domain.dates import split_date
from pgd.domain.times import Time, calendar_of, on_calendar, to_labels
from pgd.errors import PgdError

ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ].+)?)?")


class Naming(NamedTuple):
    """Row `i` is of the case `names[number[i]]`."""

    number: np.ndarray
    names: list[str]
    times: list[Time | None]


def name_cases(rows: Rows, reckoning: Reckoning) -> Naming:
    """`case` names them. Times do where there is no such column, or where one case reads a place twice."""
    if reckoning.runs:
        return _runs(rows, reckoning)
    _settle_time_columns(rows)
    roles, time = rows.columns.roles, rows.columns.time
    moments = _moments(rows, reckoning) if time else None
    if "case" in roles:
        case = rows.column(roles["case"])
    elif moments is not None:
        return moments
    elif rows.columns.stations and len(rows.cells) > 1:
        case = labels(rows.cells.index.to_series())
    else:
        return Naming(np.zeros(len(rows.cells), int), ["0"], [None])
    number, first = combinations(case.codes)
    names = case[first].tolist()
    if moments is not None:
        both, first = combinations(number, moments.number)
        if len(first) == len(names) or rows.sensors(both) > rows.sensors(number):
            pairs = list(zip(number[first], moments.number[first], strict=True))
            if len(first) > len(names):
                names = [tidy(f"{names[case]} {moments.names[moment]}") for case, moment in pairs]
            return Naming(both, names, [moments.times[moment] for _, moment in pairs])
        time.clear()  # a clock that runs within each case
    return Naming(number, names, _times_in_names(names, reckoning))


def _runs(rows: Rows, reckoning: Reckoning) -> Naming:
    """A case for each run and time."""
    none = Naming(np.zeros(len(rows.cells), int), [""], [None])
    moments = _moments(rows, reckoning) if rows.columns.time else none
    for name, time in zip(moments.names, moments.times, strict=True):
        if name and not isinstance(time, int | float):
            raise PgdError(f"{rows.table.source}: with --trajectory a time is a plain number, not {name!r}.")
    case = (
        rows.column(rows.columns.roles["case"])
        if "case" in rows.columns.roles
        else pd.Categorical(["0"] * len(rows.cells))
    )
    number, first = combinations(case.codes, moments.number)
    times = [moments.times[moment] for moment in moments.number[first]]
    return Naming(number, [f"{run} at {time}" for run, time in zip(case[first], times, strict=True)], times)


def _settle_time_columns(rows: Rows) -> None:
    columns, count = rows.columns, len(rows.cells)
    rows.find_further_times()
    if "case" in columns.roles:
        return
    if columns.stations and not columns.time and count > 1 and 0 not in columns.used():
        columns.time.append(0)
    lone_t = [rows.table.headings[at] for at in columns.time] == ["t"] and not columns.stations
    if lone_t and len(pd.unique(rows.column(columns.time[0]).codes)) == count > 3:  # a quantity, not a clock
        columns.time.clear()


def _moments(rows: Rows, reckoning: Reckoning) -> Naming:
    """The cases that the times alone would make. Two spellings of one time are one case, named by the first."""
    headings = {at: rows.table.headings[at] for at in rows.columns.time}
    number, first = combinations(*(rows.column(at).codes for at in headings))
    columns = {at: rows.column(at)[first].tolist() for at in headings}
    naming = [cells for at, cells in columns.items() if not ZONE_COLUMN.fullmatch(headings[at]) or len(set(cells)) > 1]
    names = [tidy(" ".join(parts)) for parts in zip(*naming, strict=True)]
    stated = [index for index, name in enumerate(names) if name]
    parsed = _times(rows, {at: [column[index] for index in stated] for at, column in columns.items()}, reckoning)
    if not parsed:
        return Naming(number, names, [None] * len(names))
    if calendar_of(parsed[0]) and any(role_in_table(headings[at]) != "time" for at in date_parts(headings)):
        for index, label in zip(stated, to_labels(parsed), strict=True):  # YYYY MM DD hh mm reads better joined
            names[index] = label
    times = dict(zip(stated, parsed, strict=True))
    merged, kept = combinations(np.array([times.get(index) for index in range(len(first))], object))
    return Naming(merged[number], [names[index] for index in kept], [times.get(index) for index in kept])


def _times(rows: Rows, columns: dict[int, list[str]], reckoning: Reckoning) -> list[Time]:
    """None at all if they cannot be read. That is refused only where a prior would have used the dates."""
    table = rows.table
    where = f"the column {' and '.join(table.headings[at] or str(at + 1) for at in columns)}"
    try:
        times = read_times(table, columns, reckoning) if all(columns.values()) else []
    except NoTimes:
        times = []
    except PgdError as error:
        if reckoning.calendar or reckoning.order:
            raise PgdError(f"{table.source}, {where}: {error}") from error
        table.warn(f"{where} names the cases, but gives them no times. {str(error).rstrip('.')}")
        return []
    if reckoning.calendar and not (times and calendar_of(times[0])):
        table.warn(f"{where} holds no dates, so the prior's calendar is not used. Write them as in 2021-03-01T06:00")
        return []
    return times


def _times_in_names(names: list[str], reckoning: Reckoning) -> list[Time | None]:
    """A `case` column gives times if its labels are plainly dates. Years are, for a prior of years."""
    yearly = bool(reckoning.steps and reckoning.steps.days >= 360) and holds_dates(names, digits=True)
    written = [split_date(name) for name in names if yearly or ISO_DATE.fullmatch(name)]
    if len(written) == len(names) and all(written):
        with suppress(PgdError):  # 2020-21 is a winter
            return list(on_calendar(list(filter(None, written)), names, reckoning.calendar, None, reckoning.steps))
    return [None] * len(names)
