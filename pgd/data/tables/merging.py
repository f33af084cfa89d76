"""The cases of one source of readings, and of several sources together."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pgd.domain.dates import split_date
from pgd.domain.times import Time, as_time, calendar_of, to_iso
from pgd.errors import PgdError, counted, listed, require
from pgd.inference import Case, Readings


@dataclass
class SensorTable:
    """Noise that nobody has stated is a `sigma` of NaN. Without `has_values`, the table gives sites alone.

    `Case.instruments` indexes the `sources`, if there are several. The `empty_times` have only missing values, as an
    image that is all cloud has, and are no cases.
    """

    cases: list[Case]
    missing: int
    repeated: int
    ignored: list[str]
    meanings: str
    warnings: list[str]
    has_values: bool
    sources: list[str] = field(default_factory=list)
    empty_times: list[Time] = field(default_factory=list)

    def describe(self) -> str:
        readings = counted(
            sum(len(case.readings) + len(case.indirect or ()) for case in self.cases),
            "reading" if self.has_values else "site",
        )
        return f"{counted(len(self.cases), 'case')}, {readings}; {self.meanings}"

    def pick(self, name: object) -> Case:
        """The case of that name or time, or the only one."""
        chosen = [case for case in self.cases if name is None or case.name == str(name)]
        if not chosen and not pd.isna(number := pd.to_numeric(str(name), errors="coerce")):
            chosen = [case for case in self.cases if pd.to_numeric(case.name, errors="coerce") == number]
        with suppress(PgdError):
            chosen = chosen or self._at(name)
        names = listed([case.name for case in self.cases], 10)
        require(len(chosen) == 1, f"Choose one case with case= (--case in a command), among: {names}.")
        return chosen[0]

    def _at(self, name: object) -> list[Case]:
        """The cases at that time, or else within the day, the month or the year that it names."""
        dated = [case for case in self.cases if calendar_of(case.time)]
        if not dated:
            return []
        time = as_time(str(name) if isinstance(name, int) else name, calendar_of(dated[0].time))
        exact, written = [case for case in dated if case.time == time], split_date(str(name))
        if exact or written is None or written.seconds is not None:
            return exact
        period = to_iso(time)[: 10 if written.day else 7 if written.month else 4]
        return [case for case in dated if case.time is not None and to_iso(case.time).startswith(period)]


def sources_of(given: Any) -> list[Any]:
    """A list is one table if it holds rows, and otherwise several sources."""

    def is_source(item: Any) -> bool:
        if isinstance(item, str | Path | pd.DataFrame) or hasattr(item, "dims"):
            return True
        return isinstance(item, Mapping) and any(np.ndim(column) for column in item.values())

    return list(given) if isinstance(given, list | tuple) and given and all(map(is_source, given)) else [given]


def noises_of(noise: Any, sources: int) -> list[float | None]:
    """One for each source. None, or `auto`, leaves it to be estimated."""
    items = noise.split(",") if isinstance(noise, str) else np.ravel(np.asarray(noise, object))
    estimated = [str(item).strip().lower() in ("auto", "none", "null") for item in items]
    numbers = pd.to_numeric(np.where(estimated, 0, np.asarray(items, object)), errors="coerce").astype(float)
    require(((numbers >= 0) & (numbers < np.inf)).all(), f"--noise must be zero or more, not {noise}.")
    require(
        len(items) in (1, sources),
        f"--noise has {len(items)} values for {counted(sources, 'source')} of readings. Give one, or one for each.",
    )
    values = [None if unknown else float(number) for unknown, number in zip(estimated, numbers, strict=True)]
    return values * (sources // len(values))


def merge(tables: list[SensorTable]) -> SensorTable:
    """Cases at one time become one, in the order of time. Where there are no times, cases of one name do."""
    if len(tables) == 1:
        return tables[0]
    sources, filled = [table.sources[0] for table in tables], [table for table in tables if table.cases]
    require(filled, f"{listed(sources)} hold no readings.")
    by_time = all(len({case.time for case in table.cases} - {None}) == len(table.cases) for table in filled)
    by_time = by_time and len({calendar_of(table.cases[0].time) for table in filled}) == 1
    lone = not by_time and all(len(table.cases) == 1 for table in filled)
    groups: dict[Any, dict[int, Case]] = {}
    for instrument, table in enumerate(tables):
        for case in table.cases:
            groups.setdefault(case.time if by_time else lone or case.name, {})[instrument] = case
    if not by_time and all(len(group) == 1 for group in groups.values()) and len(filled) > 1:
        require(
            not any(table.cases[0].time is not None or table.cases[0].name == "0" for table in filled),
            f"Nothing shows which readings of {listed(sources)} belong together. Give each a time, or the same cases.",
        )
    cases = [_joined(index, groups[key]) for index, key in enumerate(sorted(groups) if by_time else groups)]
    return SensorTable(
        cases,
        sum(table.missing for table in tables),
        sum(table.repeated for table in tables),
        [name for table in tables for name in table.ignored],
        "; ".join(f"{source}: {table.meanings}" for source, table in zip(sources, tables, strict=True)),
        [warning for table in tables for warning in table.warnings],
        all(table.has_values for table in tables),
        sources,
        [time for time in dict.fromkeys(time for table in tables for time in table.empty_times) if time not in groups],
    )


def _joined(index: int, group: dict[int, Case]) -> Case:
    """Two instruments' readings at one place stay two readings, each with its own noise."""
    cases = list(group.values())
    readings, first = Readings.join([case.readings for case in cases]), min(cases, key=lambda case: case.time is None)
    order, sizes = np.argsort(readings.field, kind="stable"), [len(case.readings) for case in cases]
    names = [np.full(len(case.readings), "", object) if case.stations is None else case.stations for case in cases]
    return Case(
        index,
        first.name,
        readings.select(order),
        rows=np.concatenate([np.asarray(case.rows) for case in cases])[order],
        time=first.time,
        stations=np.concatenate(names)[order] if any(case.stations is not None for case in cases) else None,
        instruments=np.repeat(list(group), sizes)[order],
    )
