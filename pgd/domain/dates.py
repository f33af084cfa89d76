"""Dates as people and loggers write them, split into their parts.

pandas and dateutil cannot be asked: they know one calendar, so they refuse 30 February, and they guess at 03/04/2021.
"""

import re
import zoneinfo
from datetime import datetime
from typing import NamedTuple

MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
ZONES = (
    dict(Z=0, UT=0, UTC=0, GMT=0, WET=0, WEST=1, CET=1, MEZ=1, CEST=2, MESZ=2, EET=2, EEST=3, MSK=3, JST=9, KST=9)
    | dict(AWST=8, ACST=9.5, AEST=10, AEDT=11, NZST=12, NZDT=13)
    | dict(HST=-10, AKST=-9, AKDT=-8, EST=-5, EDT=-4, CDT=-5, MST=-7, MDT=-6, PST=-8, PDT=-7)
)
"""Hours east of Greenwich. CST, IST and BST each name several zones, and are left out."""
PIVOT_YEAR = 69  # as in POSIX: 69 is 1969, and 68 is 2068
OFFSET = r"(?:UTC|GMT)? ?(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?"
CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:(?::|[.h]?(?=\d\d))(?P<minute>\d\d?)(?:(?::|\.?(?=\d\d))(?P<second>\d\d?(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[ap])\.?m\b\.?)? ?(?P<zone>(?:[^\d:.].*)?)",
    re.IGNORECASE,
)
DAYS = [
    re.compile(rf"{pattern}(?:(?:,? (?:at )?|[T_:])(?P<clock>.+))?", re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})(?P<mark>[-/. _])(?P<month>\d\d?|[a-z]{3,9})(?P=mark)(?P<day>\d\d?)",
        r"(?P<year>\d{4})-(?P<ordinal>\d{3})",
        r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{4}|\d\d)",
        r"(?P<one>\d\d?)(?P<mark>[-/ ])(?P<other>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)",
        r"(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<month>[a-z]{3,9})[-/., ]*(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,9})[-/. ]+(?P<day>\d\d?)(?:st|nd|rd|th)?[-/, ]+(?P<year>\d{4})",
    )
] + [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?:(?:[T _-]|(?=\d\d))(?P<clock>\d.*))?",
        r"(?P<year>\d{4})(?:[-/ M](?P<month>\d\d?)|(?P<packed>\d\d))?",
        r"(?P<year>\d{4})[- ](?P<month>[a-z]{3,9})",
        r"(?P<month>\d\d?|[a-z]{3,9})[-/ ](?P<year>\d{4})",
    )
]
WEEKDAY = re.compile(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")


class Written(NamedTuple):
    """What a label states. If it is `unordered`, as 03/04/2021 is, the day and the month may have changed places.

    A day with no month is a day of the year.
    """

    year: int
    month: int | None = None
    day: int | None = None
    seconds: float | None = None
    zone: str = ""
    unordered: bool = False

    def month_first(self) -> "Written":
        return self._replace(month=self.day, day=self.month) if self.unordered else self


def split_date(label: str) -> Written | None:
    """None for a label that is no date. Whether the date exists is for a calendar to say."""
    label = WEEKDAY.sub("", " ".join(label.split()).strip("'"))
    match = next(filter(None, (pattern.fullmatch(label) for pattern in DAYS)), None)
    if match is None:
        return None
    parts = match.groupdict()
    year, month = int(parts["year"]), parts.get("month") or parts.get("other") or parts.get("packed")
    if len(parts["year"]) == 2:
        year += 1900 if year >= PIVOT_YEAR else 2000
    day, clock = parts.get("day") or parts.get("one") or parts.get("ordinal"), _clock(parts.get("clock") or "")
    number = month_number(month) if month else None
    if clock is None or (month and number is None):
        return None
    return Written(year, number, int(day) if day else None, *clock, unordered="one" in parts)


def month_number(month: str) -> int | None:
    named = (number for number, name in enumerate(MONTHS, 1) if len(month) > 2 and name.startswith(month.lower()))
    return int(month) if month.isdigit() else next(named, None)


def _clock(text: str) -> tuple[float | None, str] | None:
    """Seconds since midnight, and the zone."""
    match = CLOCK.fullmatch(text)
    if match is None:
        return (None, text) if not text or is_zone(text) else None
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    seconds = 3600 * hour + 60 * minute + second
    zone = re.sub(r"(?<=[\dZ]) ?[(\[].*", "", match["zone"]).strip("()[]")  # a name may follow an offset
    return (seconds, zone) if minute < 60 and second < 61 and seconds <= 86400 else None


def is_zone(text: str) -> bool:
    return offset_of(text, datetime(2000, 1, 1)) is not None


def offset_of(zone: str, local: datetime) -> float | None:
    """Seconds east of Greenwich at that local time, or None for a zone that is not known."""
    if not zone or zone.upper() in ZONES:
        return 3600 * ZONES.get(zone.upper(), 0)
    if match := re.fullmatch(OFFSET, zone.replace("−", "-"), re.IGNORECASE):
        seconds = 3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
        return None if seconds > 14 * 3600 else seconds * (-1 if match["sign"] == "-" else 1)
    if not re.fullmatch(r"[A-Za-z]+(/[\w+-]+){1,2}", zone):
        return None
    try:
        offset = zoneinfo.ZoneInfo(zone).utcoffset(local)
    except (KeyError, ValueError, OSError):
        return None
    return None if offset is None else offset.total_seconds()
