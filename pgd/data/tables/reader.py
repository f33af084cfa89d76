"""From one table to its cases, step by step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pgd.data.sentinels import Gaps
from pgd.data.tables.columns import AXES, FOOTPRINT, Columns, Vocabulary
from pgd.data.tables.combining import combine
from pgd.data.tables.converting import in_prior_units
from pgd.data.tables.merging import SensorTable
from pgd.data.tables.naming import Naming, name_cases
from pgd.data.tables.opening import read_table
from pgd.data.tables.placing import Coordinates, Footprint, coordinates_of, place, with_footprints
from pgd.data.tables.rows import ANY_FIELD, Rows
from pgd.data.tables.table import Table
from pgd.data.tables.timing import Reckoning
from pgd.errors import PgdError, counted, listed, require


@dataclass
class StationTable:
    """`places` has the coordinates, `sigma`, and perhaps `field` and a footprint, by station."""

    places: pd.DataFrame
    coordinates: Coordinates
    converted: list[str]


def read_stations(source: Any, vocabulary: Vocabulary, encoding: str | None, decimal: str | None) -> StationTable:
    table = read_table(source, vocabulary, encoding, decimal)
    roles = {key: at for key, at in vocabulary.assign(table).roles.items() if key != "value"}
    require(
        {"station", *vocabulary.axes} <= set(roles),
        f"{table.source} must have the columns station, {', '.join(vocabulary.axes)} and field, and has "
        f"{listed(table.headings)}.",
    )
    rows = Rows(table, Columns(roles), vocabulary, Gaps([], []), decimal)
    frame = rows.build(None)
    kept = [*AXES, "sigma", *FOOTPRINT, *(["field"] if (frame["field"] != ANY_FIELD).all() else [])]
    frame = frame[frame.columns.intersection(kept)].set_axis(np.asarray(frame["station"]))
    for name in frame.index[frame.index.duplicated()][:1]:
        raise PgdError(f"{table.source}: the station {name} appears twice. Keep one.")
    table.warnings.clear()
    return StationTable(frame, coordinates_of(rows), table.warnings)


@dataclass
class Reader:
    """All that holds for every source."""

    vocabulary: Vocabulary
    stations: StationTable | None
    gaps: Gaps
    good: set[str] | None
    reckoning: Reckoning
    units: Mapping[str, str]
    footprint: Footprint
    sites: bool

    def read(self, table: Table, noise: float | None, decimal: str | None) -> SensorTable:
        columns = self.vocabulary.assign(table)
        has_places = set(self.vocabulary.axes) <= set(columns.roles)
        stations = None if has_places and self.vocabulary.optional else self.stations
        self._check_columns(table, columns, stations)
        rows = Rows(table, columns, self.vocabulary, self.gaps, decimal)
        rows.refuse_upright_plane()
        naming = name_cases(rows, self.reckoning)
        rows.apply_flags(self.good)
        frame, absent = self._without_gaps(rows, rows.build(stations and stations.places), naming)
        if len(frame):
            coordinates = coordinates_of(rows) if has_places or not stations else stations.coordinates
            table.warnings += stations.converted if stations else []
            frame = place(rows, in_prior_units(rows, frame, self.units), coordinates)
            frame = with_footprints(table, frame, self.footprint, len(rows.axes))
        cases, places = combine(frame, naming, noise) if len(frame) else ([], np.zeros(0, int))
        named = {case.name for case in cases} | {""}
        empty = {name: time for name, time in zip(naming.names, naming.times, strict=True) if name not in named}
        if empty:
            table.warn(f"left out the times that have no readings: {listed(list(empty), 5)}")
        repeated = len(frame) - sum(len(case.readings) for case in cases)
        if repeated:
            rows.refuse_merging(frame, places)
            again = listed(frame["row"][pd.Series(places).duplicated().to_numpy()].tolist(), 5)
            table.warn(f"{counted(repeated, 'repeated reading')} combined with others at the same place (row {again})")
        ignored = [table.headings[at] or f"number {at + 1}" for at in rows.ignored()]
        if ignored:
            table.warn(f"ignored {counted(len(ignored), 'column')}: {listed(ignored)}")
        warnings = [f"{table.source}: {warning}." for warning in table.warnings]
        empty_times = [time for time in empty.values() if time is not None]
        meanings, has_values = _meanings(rows), bool(rows.values)
        return SensorTable(
            cases, absent, repeated, ignored, meanings, warnings, has_values, [table.source], empty_times
        )

    def _check_columns(self, table: Table, columns: Columns, stations: StationTable | None) -> None:
        roles, headings = columns.roles, listed(table.headings, 10)
        fields, axes = self.vocabulary.fields, self.vocabulary.axes
        if stations is not None:
            require(
                columns.stations or "station" in roles,
                f"{table.source} has no column named after a station of --stations. It has {headings}.",
            )
            require(
                "field" in stations.places or "field" in roles or columns.fields or len(fields) == 1,
                f"The table of --stations needs a field for each station: {' or '.join(fields)}.",
            )
        elif not set(axes) <= set(roles):
            wanted = " and ".join([*axes[:2], *(f"z (or {name})" for name in self.vocabulary.domain.names[2:])])
            raise PgdError(
                f"{table.source} has no header row with the columns {wanted}. Found: {headings}. Name them, as in "
                f"--columns {','.join(f'{key}=HEADING' for key in (*axes, fields[-1]))}, or, with one column a "
                "station, pass --stations FILE."
            )
        long = "value" in roles and ("field" in roles or len(fields) == 1 or stations is not None)
        wide = columns.fields and not {"field", "value"} & set(roles)
        require(
            (long and not columns.fields) or wide or columns.stations or (self.sites and not columns.values),
            f"{table.source}, row {table.header_row}: expected the columns field and value, or columns named after "
            f"fields ({', '.join(fields)}), and found {headings}. Name one, as in --columns {fields[-1]}=HEADING.",
        )

    def _without_gaps(self, rows: Rows, frame: pd.DataFrame, naming: Naming) -> tuple[pd.DataFrame, int]:
        """The readings that are neither missing nor flagged, and how many are missing."""
        table, gaps, domain = rows.table, self.gaps, self.vocabulary.domain
        absent = np.isnan(sum(frame[key].to_numpy() for key in (*rows.axes, "value")))
        # A mark of a gap may be a coordinate, as 0 is. It is taken for one unless it lies far from the domain.
        if gaps.numbers:
            for axis, low, high in zip(rows.axes, *domain.bounds(), strict=True):
                given = frame[axis].to_numpy()
                far = (np.abs(given - (low + high) / 2) > high - low) & (np.abs(given) > 360 * domain.spherical)
                absent |= gaps.among(given) & far
        count, case = int(absent.sum()), naming.number[frame["at"].to_numpy()]
        kept = ~absent & ~frame["flagged"].to_numpy()
        require(
            kept.any() or (table.image and self.vocabulary.optional),
            f"{table.source} holds no readings ({counted(count, 'missing value')}, "
            f"{counted(frame['flagged'].sum(), 'reading')} flagged as bad).",
        )
        if count and not table.image:
            table.warn(f"{counted(count, 'missing value')} skipped (row {listed(frame['row'][absent].unique(), 5)})")
            for empty in set(case[absent]) - set(case[~absent]):
                if "case" in rows.columns.roles and (name := naming.names[empty]) and naming.times[empty] is None:
                    raise PgdError(
                        f"{table.source}: case {name!r} has no readings, only missing values. Remove its rows."
                    )
        unnamed = np.array([not name for name in naming.names], bool)[case]
        for row in frame["row"][kept & unnamed][:1]:
            raise PgdError(f"{table.source}, row {row}: the case is empty. Name it, or its time, or remove the row.")
        frame = frame if kept.all() else frame[kept]
        frame = frame.assign(sigma=frame["sigma"].mask(gaps.among(frame["sigma"].to_numpy()) & (frame["sigma"] != 0)))
        for row, sigma in frame.loc[frame["sigma"] < 0, ["row", "sigma"]].to_numpy()[:1]:
            raise PgdError(f"{table.source}, row {row:.0f}: sigma is {sigma}, and must not be negative.")
        return frame, count


def _meanings(rows: Rows) -> str:
    headings, columns, ignored = rows.table.headings, rows.columns, rows.ignored()
    named = [(role, at) for role, at in (columns.roles | columns.fields).items() if at not in ignored + columns.flags]
    named += [("time", at) for at in columns.time] + [("flag", at) for at in columns.flags]
    named.sort(key=lambda pair: pair[1])
    parts = [role if headings[at] == role else f"{headings[at] or at + 1} as {role}" for role, at in named]
    if columns.stations:
        parts.append(counted(len(columns.stations), "station"))
    return ("an image of " if rows.table.image else "columns ") + ", ".join(parts)
