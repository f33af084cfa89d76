"""From a sensor table to each case's readings on the prior's grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pgd.data.archives.foreign import parse_mapping
from pgd.data.cases import Case, Readings
from pgd.data.sentinels import Gaps, Missing
from pgd.data.tables import read_table
from pgd.data.tables.columns import FOOTPRINT, Columns, Vocabulary
from pgd.data.tables.headings import same_unit, without_unit
from pgd.data.tables.rows import ANY_FIELD, Rows, labels
from pgd.data.tables.table import Table
from pgd.errors import PgdError, counted, listed, require, warn
from pgd.pdes import Grid

EDGE_TOLERANCE = 1e-6


@dataclass
class SensorTable:
    """Noise that nobody has stated is a `sigma` of NaN. Without `has_values`, the table gives sites alone."""

    cases: list[Case]
    missing: int
    repeated: int
    ignored: list[str]
    meanings: str
    warnings: list[str]
    has_values: bool

    def describe(self) -> str:
        readings = counted(sum(len(case.readings) for case in self.cases), "reading" if self.has_values else "site")
        return f"{counted(len(self.cases), 'case')}, {readings}; {self.meanings}"

    def pick(self, name: object) -> Case:
        """The case of that name, or the only one."""
        chosen = [case for case in self.cases if name is None or case.name == str(name)]
        if not chosen and not pd.isna(number := pd.to_numeric(str(name), errors="coerce")):
            chosen = [case for case in self.cases if pd.to_numeric(case.name, errors="coerce") == number]
        names = listed([case.name for case in self.cases], 10)
        require(len(chosen) == 1, f"Choose one case with case= (--case in a command), among: {names}.")
        return chosen[0]


def read_sensors(
    source: Any,
    fields: Sequence[str],
    grid: Grid,
    noise: float | None = 0.0,
    encoding: str | None = None,
    decimal: str | None = None,
    *,
    columns: str | Mapping[str, Any] | None = None,
    stations: Any = None,
    missing: Missing = None,
    units: Mapping[str, str] | None = None,
    sites: bool = False,
    footprint: str | float | Sequence[float] | None = None,
) -> SensorTable:
    """`noise` and `footprint` hold for readings that state none. With `sites`, a table needs no values."""
    require(noise is None or 0 <= noise < np.inf, f"--noise must be zero or more, not {noise}.")
    given = parse_mapping(dict(columns) if isinstance(columns, Mapping) else columns, "--columns") or {}
    gaps, known = Gaps.parse(missing), None
    if stations is not None:
        own: dict[str, str] = {key: given.pop(key) for key in ("x", "y", "station") if key in given}
        known = _stations(stations, Vocabulary(fields, own, (), grid.spherical), encoding, decimal)
    vocabulary = Vocabulary(fields, given, () if known is None else set(known.index), grid.spherical)
    table = read_table(source, vocabulary.rate, encoding, decimal)
    found = vocabulary.assign(table)
    _check_columns(table, found, fields, known, sites)
    rows = Rows(table, found, gaps, decimal)
    rows.refuse_upright_plane()
    frame = rows.build(fields, known)
    whole, absent = _without_gaps(table, frame, found, gaps, grid)
    whole = _with_footprints(table, whole, footprint)
    cases, place = _combine(_inside(table, whole, grid), noise)
    repeated = len(whole) - sum(len(case.readings) for case in cases)
    ignored = [table.headings[at] or f"number {at + 1}" for at in rows.ignored()]
    if repeated:
        rows.refuse_merging(whole, place)
        again = listed(whole["row"][pd.Series(place).duplicated().to_numpy()].tolist(), 5)
        table.warn(f"{counted(repeated, 'repeated reading')} combined with others at the same place (row {again})")
    if ignored:
        table.warn(f"ignored {counted(len(ignored), 'column')}: {listed(ignored)}")
    _compare_units(
        table, found, {**(units or {}), **({} if grid.spherical else dict(zip("xy", grid.units, strict=True)))}
    )
    warnings = [f"{table.source}: {warning}." for warning in table.warnings]
    for warning in warnings:
        warn(warning)
    return SensorTable(
        cases, absent, repeated, ignored, _meanings(table, found, rows.ignored()), warnings, bool(rows.values)
    )


def _stations(source: Any, vocabulary: Vocabulary, encoding: str | None, decimal: str | None) -> pd.DataFrame:
    """`x`, `y`, `sigma` and perhaps `field`, by station."""
    table = read_table(source, vocabulary.rate, encoding, decimal)
    found = vocabulary.assign(table)
    require(
        {"station", "x", "y"} <= set(found.roles),
        f"{table.source} must have the columns station, x, y and field, and has {listed(table.headings)}.",
    )
    rows = Rows(table, Columns({key: at for key, at in found.roles.items() if key != "value"}), Gaps([], []), decimal)
    frame = rows.build(vocabulary.fields, None).set_axis(np.asarray(labels(rows.cells[found.roles["station"]])))
    frame = frame[
        [
            "x",
            "y",
            "sigma",
            *frame.columns.intersection(FOOTPRINT),
            *(["field"] if (frame["field"] != ANY_FIELD).all() else []),
        ]
    ]
    for name in frame.index[frame.index.duplicated()][:1]:
        raise PgdError(f"{table.source}: the station {name} appears twice. Keep one.")
    return frame


def _check_columns(
    table: Table, found: Columns, fields: Sequence[str], known: pd.DataFrame | None, sites: bool
) -> None:
    roles, headings = found.roles, listed(table.headings, 10)
    if known is not None:
        require(
            found.stations or "station" in roles,
            f"{table.source} has no column named after a station of --stations. It has {headings}.",
        )
        require(
            "field" in known or "field" in roles or found.fields or len(fields) == 1,
            f"The table of --stations needs a field for each station: {' or '.join(fields)}.",
        )
    elif not {"x", "y"} <= set(roles):
        raise PgdError(
            f"{table.source} has no header row with the columns x and y. Found: {headings}. Name them, as in --columns "
            f"x=HEADING,y=HEADING,{fields[-1]}=HEADING, or, with one column a station, pass --stations FILE."
        )
    long = "value" in roles and ("field" in roles or len(fields) == 1 or known is not None)
    wide = found.fields and not {"field", "value"} & set(roles)
    require(
        (long and not found.fields) or wide or found.stations or (sites and not found.fields and "value" not in roles),
        f"{table.source}, row {table.header_row}: expected the columns field and value, or columns named after fields "
        f"({', '.join(fields)}), and found {headings}. Name one, as in --columns {fields[-1]}=HEADING.",
    )


def _without_gaps(
    table: Table, frame: pd.DataFrame, found: Columns, gaps: Gaps, grid: Grid
) -> tuple[pd.DataFrame, int]:
    absent = np.isnan(frame["x"].to_numpy() + frame["y"].to_numpy() + frame["value"].to_numpy())
    for axis, name in enumerate("xy" if gaps.numbers else ""):  # a mark of a gap may be a coordinate, as 0 is
        beyond = np.abs((frame[name].to_numpy() - grid.origin[axis]) / grid.size[axis] - 0.5) > 1
        absent |= gaps.among(frame[name].to_numpy()) & beyond & (np.abs(frame[name].to_numpy()) > 360 * grid.spherical)
    whole, count = frame[~absent] if absent.any() else frame, int(absent.sum())
    require(len(whole), f"{table.source} holds no readings ({counted(count, 'missing value')}).")
    if count:
        table.warn(
            f"{counted(count, 'missing value')} skipped (row {listed(frame['row'][absent].unique().tolist(), 5)})"
        )
        if empty := sorted(set(frame["case"].unique()) - set(whole["case"].unique()) - {""}):
            require(
                "case" not in found.roles,
                f"{table.source}: case {empty[0]!r} has no readings, only missing values. Remove its rows.",
            )
            table.warn(f"left out the times that have no readings: {listed(empty, 5)}")
    whole = whole.assign(sigma=whole["sigma"].mask(gaps.among(whole["sigma"].to_numpy()) & (whole["sigma"] != 0)))
    for row in whole["row"][whole["case"] == ""][:1]:
        raise PgdError(f"{table.source}, row {row}: the case is empty. Name it in every row.")
    for row, sigma in whole.loc[whole["sigma"] < 0, ["row", "sigma"]].to_numpy()[:1]:
        raise PgdError(f"{table.source}, row {row:.0f}: sigma is {sigma}, and must not be negative.")
    return whole, count


def _with_footprints(table: Table, frame: pd.DataFrame, footprint: Any) -> pd.DataFrame:
    """With both columns of `FOOTPRINT` if any reading is a mean over a box, and otherwise with neither."""
    given = footprint.split(",") if isinstance(footprint, str) else 0.0 if footprint is None else footprint
    sizes = pd.to_numeric(np.ravel(np.asarray(given, object)), errors="coerce")
    require(
        len(sizes) in (1, len(FOOTPRINT)) and ((sizes >= 0) & np.isfinite(sizes)).all(),
        f"--footprint must be the sides of a box, as in 0.1,0.2, not {footprint}.",
    )
    boxes = frame.reindex(columns=FOOTPRINT).fillna(dict(zip(FOOTPRINT, np.resize(sizes, 2), strict=True)))
    for row in frame["row"][(boxes < 0).any(axis=1)][:1]:
        raise PgdError(f"{table.source}, row {row}: the footprint must not be negative.")
    return frame.assign(**boxes) if boxes.to_numpy().any() else frame.drop(columns=list(FOOTPRINT), errors="ignore")


def _inside(table: Table, frame: pd.DataFrame, grid: Grid) -> pd.DataFrame:
    """Longitudes take the grid's own range. On the globe a node stands for its cell, and the last row for the pole."""
    moved = {}
    for axis, name in enumerate("xy"):
        given, low, size = frame[name].to_numpy(), grid.origin[axis], grid.size[axis]
        reach = EDGE_TOLERANCE * size
        if grid.spherical and not grid.periodic[axis]:
            polar = axis == 1 and max(-low, low + size) + grid.spacing[1] >= 90
            reach = grid.spacing[axis] * (1 if polar else 0.5)
        values = given
        if grid.spherical and axis == 0:
            values = given - 360 * np.floor((given - low + reach) / 360) * (np.abs(given) <= 720)
        for at in np.flatnonzero((values < low - reach) | (values > low + size + reach))[:1]:
            raise PgdError(
                f"{table.source}, row {frame['row'].iloc[at]}: {grid.names[axis]} = {given[at]:g} is outside the "
                f"domain, {low:g} to {low + size:g}. Check its units, or remove the row."
            )
        moved[name] = values.clip(low, low + size)
        if beyond := frame["row"][np.abs(moved[name] - values) > EDGE_TOLERANCE * size].tolist():
            table.warn(f"readings just beyond the last nodes were moved onto the edge (row {listed(beyond, 5)})")
        if grid.periodic[axis]:
            moved[name][moved[name] == low + size] = low
    return frame.assign(**moved)


def _combine(frame: pd.DataFrame, noise: float | None) -> tuple[list[Case], np.ndarray]:
    """Each case's readings, sorted by field and place, and for each row the number of its place.

    Readings at one place become their precision-weighted mean, and exact ones outrank noisy ones. Exact readings that
    disagree show their own noise, and get the standard error of their mean.
    """
    case, names = pd.factorize(frame["case"])
    field, x, y = (frame[key].to_numpy() for key in ("field", "x", "y"))
    boxes = [frame[key].to_numpy() for key in FOOTPRINT if key in frame]
    order, starts = _sorted(case * (field.max() + 2) + field, x, y, *boxes)
    place = np.empty(len(order), int)
    place[order] = starts.cumsum() - 1
    first = order[starts]
    value, sigma = frame["value"].to_numpy(), frame["sigma"].fillna(np.nan if noise is None else noise).to_numpy()
    if len(first) < len(order):
        sharp = ~(sigma > 0)
        exact, unstated = np.bincount(place, sharp), np.bincount(place, np.isnan(sigma)) > 0
        weight = np.where(exact[place] > 0, sharp, np.fmax(sigma, 1e-100) ** -2.0)
        total, offset = np.bincount(place, weight), value - value[first][place]
        shift = np.bincount(place, weight / total[place] * offset)
        scatter = np.bincount(place, sharp * (offset - shift[place]) ** 2) / np.maximum(exact * (exact - 1), 1)
        value = value[first] + shift
        sigma = np.where(unstated, np.nan, np.sqrt(np.where(exact > 0, scatter, 1 / total)))
    else:
        value, sigma = value[first], sigma[first]
    points, rows = np.column_stack([x[first], y[first]]), frame["row"].to_numpy()[first]
    readings = Readings(
        field[first].astype(int), points, value, sigma, np.column_stack(boxes)[first] if boxes else None
    )
    ends = np.searchsorted(case[first], np.arange(len(names) + 1))
    spans = [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]
    cases = [Case(index, str(names[index]), readings.select(own), rows=rows[own]) for index, own in enumerate(spans)]
    return cases, place


def _sorted(group: np.ndarray, *columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order by `group` and the `columns`, and where a new place starts in it. One key sorts faster than many."""
    key = group.astype(np.int64)
    for values in columns:
        distinct, rank = np.unique(values, return_inverse=True)
        if (int(key.max()) + 1) * len(distinct) >= 2**62:
            key = np.unique(key, return_inverse=True)[1]
        key = key * len(distinct) + rank
        if len(distinct) == len(values):
            return np.argsort(key), np.ones(len(key), bool)
    order = np.argsort(key, kind="stable")
    return order, np.append(True, np.diff(key[order]) > 0)


def _compare_units(table: Table, found: Columns, expected: Mapping[str, str]) -> None:
    for name, at in {**found.roles, **found.fields}.items():
        unit = without_unit(table.headings[at])[1]
        if unit and expected.get(name) and not same_unit(unit, expected[name]):
            table.warn(f"{name} is headed {unit} and the prior has it in {expected[name]}, but no unit is converted")


def _meanings(table: Table, found: Columns, ignored: list[int]) -> str:
    named = [(role, at) for role, at in {**found.roles, **found.fields}.items() if at not in ignored]
    named += [("case", at) for at in found.time]
    parts = [
        role if table.headings[at] == role else f"{table.headings[at] or at + 1} as {role}"
        for role, at in sorted(named, key=lambda pair: pair[1])
    ]
    return "columns " + ", ".join(parts + [counted(len(found.stations), "station")] * bool(found.stations))
