"""Where readings lie in the prior's domain, and the boxes that they are means over."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pgd.data.archives.conventions import in_degrees
from pgd.data.tables.columns import FOOTPRINT
from pgd.data.tables.converting import conversion_for
from pgd.data.tables.headings import is_geographic, without_unit
from pgd.data.tables.rows import Rows
from pgd.data.tables.table import Table, combinations
from pgd.data.units import Conversion, conversion
from pgd.domain import Domain
from pgd.domain.base import System
from pgd.errors import PgdError, counted, listed, require

Footprint = str | float | Sequence[float] | None
ENOUGH_INSIDE = 20  # wrong coordinates put fewer places inside by chance; a real network may reach far beyond


class Coordinates(NamedTuple):
    """The `system` that `Domain.locate` is told, and what takes each coordinate, or a footprint, to its unit."""

    system: System
    conversions: dict[str, Conversion]


def coordinates_of(rows: Rows) -> Coordinates:
    table, roles, domain = rows.table, rows.columns.roles, rows.vocabulary.domain
    plane = [roles[axis] for axis in rows.axes[:2]]
    names = [without_unit(table.headings[at])[0].lower() for at in plane]
    system: System = None
    if all(is_geographic(table.headings[at]) or in_degrees(table.attrs.get(at, {})) for at in plane):
        system = "lonlat"
    elif names == [name.lower() for name in domain.own_names[:2]]:
        system = "own"
    conversions = {}
    for index, (axis, side) in enumerate(zip(rows.axes, FOOTPRINT, strict=False)):
        stated, wanted = table.unit(roles[axis]), domain.units[index]
        if index < 2 and (system == "lonlat" or (domain.spherical and not system)):
            # N and W are no newtons and watts here.
            stated = {"w": "degrees_west"}.get(stated.lower(), stated)
            stated, wanted = stated if conversion(stated, "degrees") or not system else "", "degrees"
        elif index < 2 and system == "own" and domain.own_names[:2] != domain.names[:2]:
            wanted = ""
        conversions[axis] = conversions[side] = conversion_for(table, table.headings[roles[axis]], stated, wanted)
        if side in roles and table.unit(roles[side]):
            conversions[side] = conversion_for(table, side, table.unit(roles[side]), wanted)
    return Coordinates(system, conversions)


def place(rows: Rows, frame: pd.DataFrame, coordinates: Coordinates) -> pd.DataFrame:
    """The readings that lie inside the domain, in its coordinates. Each place is looked up once."""
    table, domain, axes = rows.table, rows.vocabulary.domain, rows.axes
    number, first = combinations(*(frame[axis].to_numpy() for axis in axes))
    given = np.column_stack([coordinates.conversions[axis].of_values(frame[axis].to_numpy()[first]) for axis in axes])
    try:
        located = domain.locate(given, coordinates.system)
    except PgdError as error:
        raise PgdError(f"{table.source}: {error}") from error
    outside = located.outside
    if outside.any():
        strays = frame.iloc[first[outside]]
        if outside.all() or not (table.image or _is_plausible(domain, given, outside, coordinates.system)):
            point = ", ".join(f"{axis} = {strays[axis].iloc[0]:g}" for axis in axes)
            raise PgdError(
                f"{table.source}, row {strays['row'].iloc[0]}: {point} is outside the domain, {domain.describe_span()}"
                f", as are {outside.sum():,} of its {counted(len(outside), 'place')}. Check the coordinates' order and "
                "units, or remove those rows."
            )
        skipped = f"{counted(outside[number].sum(), 'reading')} outside the domain"
        table.warn(f"skipped {skipped}" + ("" if table.image else f" ({_named(strays)})"))
    if (moved := located.moved & ~outside).any() and not table.image:
        table.warn(f"readings just beyond the last nodes were moved onto the edge ({_named(frame.iloc[first[moved]])})")
    sides = {side: coordinates.conversions[side].of_differences(frame[side]) for side in FOOTPRINT if side in frame}
    frame = frame.assign(**dict(zip(axes, located.points[number].T, strict=True)), **sides)
    # What an image shows beyond the edge is no reading of the edge, which it has its own pixels for.
    left_out = outside | (moved if table.image and (~moved & ~outside).any() else False)
    return frame[~left_out[number]] if left_out.any() else frame


def _is_plausible(domain: Domain, given: np.ndarray, outside: np.ndarray, system: System) -> bool:
    """Whether so few places are outside that the coordinates may be right."""
    inside = (~outside).sum()
    if inside >= outside.sum():
        return True
    if system != "lonlat" or inside < ENOUGH_INSIDE:
        return False
    swapped = np.column_stack([given[:, 1], given[:, 0], given[:, 2:]])
    return (~domain.locate(swapped, system).outside).sum() < inside


def _named(readings: pd.DataFrame) -> str:
    if "station" in readings and (readings["station"] != "").all():
        return f"station {listed(readings['station'].unique().tolist(), 20)}"
    return f"row {listed(readings['row'].tolist(), 10)}"


def with_footprints(table: Table, frame: pd.DataFrame, footprint: Footprint, axes: int) -> pd.DataFrame:
    """With a column of `FOOTPRINT` for each axis if any reading is a mean over a box, and otherwise with none."""
    if footprint is None and frame.columns.intersection(FOOTPRINT).empty:
        return frame
    given = footprint.split(",") if isinstance(footprint, str) else 0.0 if footprint is None else footprint
    sizes = pd.to_numeric(np.ravel(np.asarray(given, object)), errors="coerce").astype(float)
    require(
        0 < len(sizes) <= axes and ((sizes >= 0) & np.isfinite(sizes)).all(),
        f"--footprint must be the sides of a box, as in 0.1,0.2, not {footprint}.",
    )
    # One number is a square, and a box has no depth unless it is given one.
    sides = dict(zip(FOOTPRINT[:axes], [*np.resize(sizes, max(2, len(sizes))), 0.0], strict=False))
    boxes = frame.reindex(columns=list(sides)).fillna(sides)
    for row in frame["row"][(boxes < 0).any(axis=1)][:1]:
        raise PgdError(f"{table.source}, row {row}: the footprint must not be negative.")
    return frame.assign(**boxes) if boxes.to_numpy().any() else frame.drop(columns=list(sides), errors="ignore")
