"""An archive's times, and any other time counted in its steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np

from pgd.domain.times import Time, calendar_of, from_days, months_after, to_days

YEAR_DAYS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0, "julian": 365.25}
ON_STEP = 0.1  # a time within this share of a step lies on it; the ends of months differ by nearly that much
NEAR_USUAL = 0.12  # a gap within this share of the usual one is a single step, as February is
NEARLY_ALL = 0.75  # of the steps; fewer are equal among months (7 of 12), or thirds that were rounded (2 of 3)
ROUNDING = 1e-4  # of a step: what counting times as days in float64 can change, down to steps of 0.01 s


@dataclass(frozen=True)
class Clock:
    """The `first` and `last` time and the usual `step`: in days on the `calendar`, or with none as plain numbers.

    Months differ in length, so a step of whole `months` is counted on the calendar.
    """

    first: float
    last: float
    step: float
    calendar: str | None = None
    months: int = 0

    @classmethod
    def of(cls, times: Sequence[Time]) -> "Clock":
        days = np.unique(to_days(times))
        gaps = np.diff(days)
        usual = np.quantile(gaps, 0.5, method="lower")
        single = gaps[np.abs(gaps / usual - 1) < NEAR_USUAL]
        equal = single[np.abs(single / np.quantile(single, 0.5, method="lower") - 1) < ROUNDING]
        # A few odd steps must not move the usual one. Steps that all vary, as rounded ones do, keep their mean.
        step = float((equal if len(equal) > NEARLY_ALL * len(single) else single).mean())
        clock = cls(float(days[0]), float(days[-1]), step, calendar_of(times[0]))
        if clock.year and (months := round(12 * step / clock.year)):
            steps = (monthly := replace(clock, months=months)).steps(times)
            if np.abs(steps - steps.round()).max() < ON_STEP:
                return monthly
        return clock

    @property
    def year(self) -> float:
        """In days, or zero for plain numbers."""
        return _year(self.calendar)

    @property
    def length(self) -> float:
        return self.last - self.first + self.step

    def reads(self, time: Time | None) -> bool:
        """Whether this is a time of the archive's kind: a date on a calendar like its own, or else a number."""
        return time is not None and _year(calendar_of(time)) == self.year

    def steps(self, times: Sequence[Time]) -> np.ndarray:
        """From the first time, to a thousandth of a step."""
        if not self.months:
            return ((to_days(times) - self.first) / self.step).round(3)
        dates: list[Any] = [*from_days([self.first], self.calendar), *times]
        months = np.array([12 * date.year + date.month + (date.day + date.hour / 24) / 32 for date in dates])
        return ((months[1:] - months[0]) / self.months).round(3)

    def after(self, time: Any, steps: Sequence[int]) -> list[Time]:
        """The time that lies each of the `steps` after this one."""
        if self.months or not len(steps):
            return [_same_in_month(time, self.months * step) for step in steps]
        days = to_days([time])[0] + self.step * np.asarray(steps)
        return from_days(days, calendar_of(time)) if self.calendar else [float(f"{day:.12g}") for day in days]

    def beyond(self, day: float) -> float:
        """How far outside the archive a time lies, in lengths of the archive."""
        return max(self.first - day, day - self.last, 0) / self.length


def _year(calendar: str | None) -> float:
    return YEAR_DAYS.get(calendar, 365.2425) if calendar else 0.0


def _same_in_month(date: Any, months: int) -> Time:
    """`months` later. The last day of a month stays the last, its very middle the middle, and any other the same."""
    later = months_after(date, int(months))
    if date.day - 1 + date.hour / 24 == date.daysinmonth / 2 and (date.month != 2 or date.hour):
        return later.replace(day=1, hour=0) + timedelta(days=later.daysinmonth / 2)
    return later.replace(day=later.daysinmonth) if date.day == date.daysinmonth else later
