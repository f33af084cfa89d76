"""Times: dates in UTC on any CF calendar, or plain numbers, and their forms as text, JSON and days."""

import numbers
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any, NamedTuple

import cftime
import numpy as np

from pgd.domain.dates import Written, offset_of, split_date
from pgd.errors import PgdError, require

Time = cftime.datetime | float
STANDARD = "standard"  # CF's default calendar
EPOCH = "days since 1970-01-01"  # Unix's
SYNONYMS = {"gregorian": STANDARD, "365_day": "noleap", "366_day": "all_leap"}
PARTS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
ORDERS = ("dmy", "mdy")


class Steps(NamedTuple):
    """An archive's times: one of them, and the usual number of days between two."""

    time: cftime.datetime
    days: float


def calendar_name(calendar: str | None) -> str:
    """As cftime spells it."""
    name = (calendar or STANDARD).strip().lower()
    return SYNONYMS.get(name, name)


def calendar_of(time: Time | None) -> str | None:
    return time.calendar if isinstance(time, cftime.datetime) else None


def as_time(value: Any, calendar: str | None = None) -> Time:
    """From a number, a label, or a date of Python, NumPy, pandas or cftime, which keeps its day and its month."""
    if isinstance(value, str):
        return parse_times([value], calendar)[0]
    if isinstance(value, np.datetime64):
        return as_time(str(np.datetime_as_string(value, "us")), calendar)
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, datetime) and value.tzinfo:
        value = value.astimezone(UTC)
    require(isinstance(value, date | cftime.datetime), f"{value!r} is not a time. Write it as in 2021-03-01T06:00.")
    parts = [getattr(value, name, 0) for name in PARTS]
    return _date(parts, calendar or calendar_of(value), str(value))


def to_iso(time: Time) -> str:
    """`2021-03-01T06:00:00`, or the number."""
    return time.isoformat() if isinstance(time, cftime.datetime) else f"{time:.15g}"


def to_labels(times: Sequence[Time]) -> list[str]:
    """As in ISO 8601, without the seconds or the hours if no time has any."""
    stamps = [to_iso(time) for time in times]
    suffix = next(end for end in ("T00:00:00", ":00", "") if all(stamp.endswith(end) for stamp in stamps))
    return [stamp.removesuffix(suffix) for stamp in stamps]


def to_json(time: Time | None) -> dict[str, str] | float | None:
    if isinstance(time, cftime.datetime):
        return {"date": to_iso(time), "calendar": time.calendar}
    return None if time is None else float(time)


def from_json(stored: dict[str, str] | float | None) -> Time | None:
    return as_time(stored["date"], stored["calendar"]) if isinstance(stored, dict) else stored


def to_days(times: Iterable[Time]) -> np.ndarray:
    """Days since 1970 on the dates' calendar, as float64. Plain numbers stay as they are."""
    given = np.array(list(times), object)
    calendar = calendar_of(given[0]) if len(given) else None
    return np.asarray(cftime.date2num(given, EPOCH, calendar) if calendar else given, float)


def from_days(days: Iterable[float], calendar: str | None) -> list[Time]:
    """The inverse of `to_days`, to the millisecond. With no calendar, the numbers themselves."""
    counts = np.fromiter(days, float)
    if calendar is None:
        return counts.tolist()
    return from_cf(np.round(counts * 86_400_000).astype(np.int64), EPOCH.replace("days", "milliseconds"), calendar)


def from_cf(values: np.ndarray, units: str, calendar: str | None = None) -> list[Time]:
    """Numbers in `units` such as `hours since 1900-01-01`. Units that name no date leave plain numbers.

    Months and years, which have no one length, are counted on the calendar.
    """
    values, (unit, since, start) = np.ravel(values), units.strip().partition(" since ")
    if not since:
        return values.astype(float).tolist()
    calendar, months = calendar_name(calendar), {"month": 1, "year": 12}.get(unit.lower().removesuffix("s"))
    try:
        if unit.lower().startswith("nano"):
            values, unit = values // 1000, "microseconds"
        if months is None:
            return list(cftime.num2date(values, f"{unit} since {start}", calendar))
        first = cftime.num2date(0, f"days since {start}", calendar)
        return [months_after(first, months * float(value)) for value in values]
    except (ValueError, OverflowError) as error:
        raise PgdError(f"Times in {units!r} on the {calendar} calendar cannot be read ({error}).") from error


def months_after(first: cftime.datetime, months: float) -> cftime.datetime:
    """The same day of that month, or its last. A fraction counts as a share of that month's days."""
    whole, share = divmod(round(months, 6), 1)
    years, month = divmod(first.month - 1 + int(whole), 12)
    start = first.replace(year=first.year + years, month=month + 1, day=1)
    return start + timedelta(days=min(first.day, start.daysinmonth) - 1 + share * start.daysinmonth)


def parse_times(labels: Sequence[str], calendar: str | None = None, order: str | None = None) -> list[Time]:
    """A column of dates in any usual spelling."""
    written = [split_date(label) for label in labels]
    for label, parts in zip(labels, written, strict=True):
        require(parts, f"{label!r} is not a date. Write it as in 2021-03-01T06:00.")
    return on_calendar(list(filter(None, written)), labels, calendar, order)


def on_calendar(
    written: Sequence[Written],
    labels: Sequence[str],
    calendar: str | None,
    order: str | None = None,
    steps: Steps | None = None,
) -> list[Time]:
    """The dates in UTC. `order` says whether 03/04/2021 is `dmy` or `mdy`, where no other of these dates shows it.

    A label such as 2021-03 stands for the start of its period, or for the moment in it that the archive's `steps` use.
    """
    require(order in (None, *ORDERS), f"--dates must be {' or '.join(ORDERS)}, not {order}.")
    if (order or _order_shown(written, labels)) == "mdy":
        written = [parts.month_first() for parts in written]
    return [_in_utc(parts, label, calendar, steps) for parts, label in zip(written, labels, strict=True)]


def _order_shown(written: Sequence[Written], labels: Sequence[str]) -> str:
    pairs = {
        label: (parts.day or 0, parts.month or 0)
        for parts, label in zip(written, labels, strict=True)
        if parts.unordered and parts.day != parts.month
    }
    shown = {ORDERS[pair[0] <= 12]: label for label, pair in pairs.items() if max(pair) > 12}
    require(len(shown) < 2, f"{' and '.join(shown.values())} put the day in different places. Write dates in one way.")
    require(
        shown or not pairs,
        f"The date {next(iter(pairs), '')} is ambiguous: its day or its month may come first. Pass --dates dmy or "
        "--dates mdy, or write it as year-month-day.",
    )
    return next(iter(shown), ORDERS[0])


def _in_utc(parts: Written, label: str, calendar: str | None, steps: Steps | None) -> cftime.datetime:
    month, day, seconds = parts.month, parts.day, parts.seconds
    if month is None and day is not None:
        date = _date([parts.year, 1, 1], calendar, label) + timedelta(days=day - 1)
        month, day = (date.month, date.day) if date.year == parts.year else (1, day)
    shortest = 360 if month is None else 28 if day is None else 1  # the days in the period that the label names
    if seconds is None and steps and steps.days >= 0.99 * shortest:
        usual = steps.time
        month, seconds = usual.month if month is None else month, 3600 * usual.hour + 60 * usual.minute + usual.second
        day = min(usual.day, _date([parts.year, month, 1], calendar, label).daysinmonth) if day is None else day
        parts = parts._replace(zone="")
    start = _date([parts.year, 1 if month is None else month, 1 if day is None else day], calendar, label)
    local = datetime(min(max(start.year, 2), 9998), start.month, 1) + timedelta(start.day - 1, seconds or 0)
    offset = offset_of(parts.zone, local)
    if offset is None:
        raise PgdError(f"The time zone {parts.zone} of {label!r} is unknown or ambiguous. Write its offset, as +01:00.")
    return start + timedelta(seconds=(seconds or 0) - offset)


def _date(parts: list[Any], calendar: str | None, label: str) -> cftime.datetime:
    try:
        first = cftime.datetime(1, 1, 1, calendar=calendar_name(calendar))
        return first.replace(**dict(zip(PARTS, parts, strict=False)), has_year_zero=first.has_year_zero)
    except ValueError as error:
        raise PgdError(
            f"{label} is no date on the {calendar_name(calendar)} calendar. Correct or remove it."
        ) from error
