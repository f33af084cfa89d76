"""The time that a table's columns give together: a date, a date and a clock, a date in parts, or a number."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pgd.data.archives.conventions import text
from pgd.data.tables.headings import without_unit
from pgd.data.tables.numbers import is_number
from pgd.data.tables.table import Table
from pgd.domain.dates import Written, is_zone, month_number, split_date
from pgd.domain.times import Steps, Time, as_time, from_cf, on_calendar, to_days
from pgd.errors import PgdError

PARTS = {
    "year": "yyyy yr yy jahr annee année an anio año ano",
    "month": "mo mon monat mois mes MM mm mn",
    "day": "dd dy da tag jour dia día",
    "day of the year": "doy yday jday dayofyear day_of_year julian_day",
    "hour": "hh hr hhmm stunde heure hora",
    "minute": "mm mi mn min minuto",
    "second": "ss sec",
}
"""Their short names, the likeliest first."""
WHOLE_DATE = re.compile(r"(?i)date|yyyy.?mm.?dd")
ZONE_COLUMN = re.compile(r"(?i)tz(_cd)?|time[ _]?zone|utc[ _]?offset")
SAYS_DATE = re.compile(r"(?i)dat[eu]|yyyy|valid|stamp|epoch|unix")
SAYS_TIME = re.compile(rf"{SAYS_DATE.pattern}|time|zeit|utc|fecha|month|observed|_at$|^ts$|^dt$|^when$")
YEARS = range(1500, 2501)  # bare digits are a date only in these years: trades old records against plain numbers
COUNTS = {
    "seconds since 1970-01-01": (1e8, 4.1e9),
    "milliseconds since 1970-01-01": (1e11, 4.1e12),
    "days since 1899-12-30": (25569, 51544),
}
"""How Unix and spreadsheets count, and the numbers of our decades. Beyond them lie modified Julian days."""


@dataclass
class Reckoning:
    """How dates are read: on the prior's `calendar`, if it has one, and with the day and the month in this `order`.

    In a table of `runs`, the times are a PDE's own, and a row may have none.
    """

    calendar: str | None = None
    order: str | None = None
    steps: Steps | None = None
    runs: bool = False


def date_parts(headings: Mapping[int, str]) -> dict[int, str]:
    """The columns that hold a part of a date. `mm` may be a month, a minute or rain, and the others show which."""
    prefix = re.compile(r"(?i)^(obs|time|date|utc|valid)[ _]")
    names = {at: without_unit(prefix.sub("", name))[0] for at, name in headings.items()}
    columns: dict[str, int] = {}

    def take(part: str, *needed: object) -> bool:
        """A short name counts only beside the larger parts that it `needed`."""
        spellings = [part, *(PARTS[part].split() if all(needed) else ())]
        free = {at: name for at, name in names.items() if at not in columns.values()}
        fitting = [at for spelling in spellings for at, name in free.items() if spelling in (name, name.lower())]
        if fitting:
            columns[part] = fitting[0]
        return bool(fitting)

    lower = {name.lower() for name in names.values()}
    days = lower & {"day", *PARTS["day"].split()}
    year = take("year", "yy" not in lower or days)  # yy may be a coordinate
    month = take("month", year, days or "mm" not in lower)
    day = take("day", year, month) | take("day of the year", year)
    hour = take("hour", day or any(map(WHOLE_DATE.search, lower)))
    if take("minute", hour):
        take("second", hour)
    return {at: part for part, at in columns.items()}


def holds_dates(labels: list[str], digits: bool) -> bool:
    """Judged by the first label. Bare digits, as in 20210301, count only if `digits` says so and all of them fit."""
    labels = [label for label in labels if label]
    if not labels or not labels[0].isdigit():
        return bool(labels) and split_date(labels[0]) is not None
    return digits and all(_is_likely(split_date(label)) for label in labels)


def _is_likely(date: Written | None) -> bool:
    return date is not None and date.year in YEARS and date.month in (None, *range(1, 13)) and (date.day or 0) <= 31


def read_times(table: Table, columns: dict[int, list[str]], reckoning: Reckoning) -> list[Time]:
    """One time for each place in the `columns`' lists of labels. A PgdError says why they are no times."""
    headings = {at: table.headings[at] for at in columns}
    zones = [columns[at] for at, name in headings.items() if ZONE_COLUMN.fullmatch(name)]
    headings = {at: name for at, name in headings.items() if not ZONE_COLUMN.fullmatch(name)}
    stated = (text(table.attrs.get(at, {}), "calendar") for at in columns)
    calendar = reckoning.calendar or next(filter(None, stated), None)
    labels = _spelt_out(table, headings, columns, bool(calendar))
    if labels is None:
        return _from_numbers(table, headings, columns, calendar)
    zone = next(filter(None, (_zone_of(table, at) for at in headings)), "")
    written = []
    for label, beside in zip(labels, zones[0] if zones else [zone] * len(labels), strict=True):
        date = split_date(label)
        if date is None:
            raise PgdError(f"{label!r} is not a date. Write it as in 2021-03-01T06:00.")
        if re.fullmatch(r"[+-]?\d\d?(\.\d+)?", beside):  # in hours
            beside = "{}{:.0f}:{:02.0f}".format("+-"[beside[0] == "-"], *divmod(abs(60 * float(beside)), 60))
        written.append(date if date.zone or date.seconds is None else date._replace(zone=beside))
    return on_calendar(written, labels, calendar, reckoning.order, reckoning.steps)


def _spelt_out(
    table: Table, headings: dict[int, str], columns: dict[int, list[str]], expected: bool
) -> list[str] | None:
    """The labels of whole dates, put together from the columns. None if there are no dates."""
    parts = {part: columns[at] for at, part in date_parts(headings).items()}
    dated = {
        at: split_date(columns[at][0]) or Written(0)
        for at, name in headings.items()
        if holds_dates(columns[at], bool(SAYS_DATE.search(name)) or (expected and len(headings) == 1))
    }

    def fullness(at: int) -> tuple[bool, ...]:
        name, date = headings[at].lower(), dated[at]
        return date.day is not None, "valid" in name, date.seconds is not None, "utc" in name

    best = max(dated, key=fullness, default=None)
    if best is not None and (dated[best].day is not None or "year" not in parts):
        days = columns[best]
        if dated[best].seconds is not None:
            return days
    elif "year" in parts and (expected or len(headings) > 1):  # to a prior with no dates, a year is a number
        days = _days(parts)
    else:
        return None
    clocks = [labels for at, labels in columns.items() if at in headings and at not in dated]
    clocks = [labels for labels in clocks if not any(labels is part for part in parts.values())]
    if "hour" in parts:
        clock = [parts[part] for part in ("hour", "minute", "second") if part in parts]
        clocks = [[":".join(row) for row in zip(*clock, strict=True)]]
    if not clocks:
        return days
    # Among 600 and 1200, 30 is half past midnight.
    width = max(len(label) if label.isdigit() else 0 for label in clocks[0])
    clock_labels = [label.zfill(width + width % 2) for label in clocks[0]]
    return [f"{day} {clock}" for day, clock in zip(days, clock_labels, strict=True)]


def _days(parts: dict[str, list[str]]) -> list[str]:
    years = [
        str((split_date(f"1.1.{one}") or Written(0)).year) if len(one) == 2 else one.zfill(4) for one in parts["year"]
    ]
    if "day of the year" in parts and not {"month", "day"} <= set(parts):
        return [f"{year}-{day.zfill(3)}" for year, day in zip(years, parts["day of the year"], strict=True)]
    if "month" not in parts:
        return years
    rest = [[str(month_number(month) or month) for month in parts["month"]], *filter(None, [parts.get("day")])]
    return ["-".join(row) for row in zip(years, *rest, strict=True)]


def _from_numbers(
    table: Table, headings: dict[int, str], columns: dict[int, list[str]], calendar: str | None
) -> list[Time]:
    at = next(iter(headings))
    for label in columns[at]:
        if len(headings) > 1 or not is_number(label):
            raise NoTimes(f"{label!r} is neither a date nor a number. Write it as in 2021-03-01T06:00.")
    try:
        numbers = np.array([label.replace(",", ".") for label in columns[at]], float)
    except ValueError as error:
        raise NoTimes("The times are not plain numbers. Write them with a decimal point alone.") from error
    for units, (low, high) in COUNTS.items():
        if calendar and " since " not in table.unit(at) and low < numbers.min() <= numbers.max() < high:
            table.warn(f"{headings[at]} holds numbers, which were taken for {units}")
            seconds = np.round(86400 * to_days(from_cf(numbers, units)))  # a spreadsheet rounds its days
            return [as_time(time, calendar) for time in from_cf(seconds, "seconds since 1970-01-01")]
    return from_cf(numbers, table.unit(at), calendar)


class NoTimes(PgdError):
    """The labels name cases, and make no claim to be dates."""


def _zone_of(table: Table, at: int) -> str:
    """As in `time (CET)`. An unknown zone is passed on, to be refused."""
    zone = table.unit(at) or re.split(r"[ _]", table.headings[at])[-1]
    if re.search(r"(?i)local|\bl[sd]t\b", table.headings[at].replace("_", " ")) and not is_zone(zone):
        table.warn(f"{table.headings[at]} names no time zone, and was taken for UTC. Head it as in time (UTC+1)")
        return ""
    return zone if is_zone(zone) or re.fullmatch(r"[A-Z]{1,2}[SD]T", zone) else ""
