"""Gridded files as readings. They are opened as for training, and each value that is not missing becomes a row."""

from typing import Any

import numpy as np
import pandas as pd

from pgd.data.archives.arrays import Array, Arrays, leaf
from pgd.data.archives.containers import naming_damage
from pgd.data.archives.masks import find_inside
from pgd.data.archives.shards import open_sources
from pgd.data.archives.source import Source
from pgd.data.tables.columns import AXES, Vocabulary, role_in_table
from pgd.data.tables.flags import FLAG
from pgd.data.tables.labelled import value_keys, warn_of_guess
from pgd.data.tables.table import Table, check_size, labels
from pgd.domain import Domain, Grid, calendar_of, same_domain, to_labels
from pgd.domain.base import ON_THE_GLOBE


def from_images(name: str, given: Any, arrays: Arrays, vocabulary: Vocabulary) -> Table:
    """`arrays` are those of the first file. An image that is all cloud gets one row with no value, to keep its time."""
    values = value_keys(name, arrays, vocabulary)
    keys = {heading: key for key, heading in values.items()}
    sources = open_sources(given, keys or None, None)
    inside, warnings = _unmasked(sources)
    if beside := {leaf(key): key for key in _qualifiers(arrays, values, vocabulary) if key not in sources[0].masks}:
        sources = open_sources(given, keys := keys | beside, None)
    first = sources[0]
    parts: dict[str, list[np.ndarray]] = {heading: [] for heading in first.fields}
    nodes, count = [], 0
    for source in sources:
        for case in range(source.cases):
            image = {heading: _read(source, heading, case).ravel() for heading in parts}
            image |= {heading: np.where(sea, image[heading], np.nan) for heading, sea in inside.items()}
            held = np.flatnonzero(np.any([~np.isnan(image[heading]) for heading in inside], 0))
            nodes.append(held if len(held) else np.zeros(1, int))
            check_size(name, rows=(count := count + len(nodes[-1])))
            for heading, part in parts.items():
                part.append(image[heading][nodes[-1]])
    positions, names, units = _positions(first.grid, vocabulary.domain)
    cases = np.repeat(np.arange(len(nodes)), [len(held) for held in nodes])
    named = {heading: labels(np.array(column, object))[cases] for heading, column in _cases(sources).items()}
    cells = [*positions[np.concatenate(nodes)].T, *named.values(), *map(np.concatenate, parts.values())]
    attrs: list[Any] = [{"units": unit} for unit in units]
    attrs += [{"calendar": calendar_of(first.times[0]) or ""} if first.times else {}] * len(named)
    attrs += [arrays[keys[heading]].attrs if keys else {} for heading in parts]
    frame = pd.DataFrame(dict(enumerate(cells)), pd.RangeIndex(1, count + 1), copy=False)
    roles = dict(enumerate(AXES[: len(names)]))
    table = Table(name, 0, [*names, *named, *parts], lambda kept: frame, warnings, dict(enumerate(attrs)), roles, True)
    warn_of_guess(table, values)
    return table


def _read(source: Source, field: str, case: int) -> np.ndarray:
    with naming_damage(source.path, f" in {field} of case {case}"):
        return np.asarray(source.fields[field](case), float)


def _unmasked(sources: list[Source]) -> tuple[dict[str, Any], list[str]]:
    """For each field, the flat nodes that the file's land mask leaves, and a warning if it leaves out any."""
    first, cases = sources[0], [(source, case) for source in sources for case in range(source.cases)]

    def read(field: str, index: int) -> np.ndarray:
        return _read(cases[index][0], field, cases[index][1])

    every = range(len(cases))
    seen = first.masks and all(any(np.isfinite(read(key, at)).any() for at in every) for key in first.fields)
    masks, warnings = find_inside(first, read, len(cases)) if seen else ({}, [])
    inside = {field: masks[field].ravel() if field in masks else True for field in first.fields}
    return inside, [warning.removeprefix(f"{first.path}: ").rstrip(".") for warning in warnings]


def _qualifiers(arrays: Arrays, values: dict[str, str], vocabulary: Vocabulary) -> list[str]:
    """The variables that say, pixel by pixel, how good the values are."""
    shapes, named = {_extent(arrays[key]) for key in values}, vocabulary.given.values()
    return [
        key
        for key, array in arrays.items()
        if key not in values and _extent(array) in shapes and array.real
        if FLAG.fullmatch(leaf(key))
        or "flag_meanings" in array.attrs
        or role_in_table(leaf(key)) in ("sigma", "mask")
        or leaf(key) in named
    ]


def _extent(array: Array) -> object:
    return frozenset(array.dims) if array.dims else array.shape


def _positions(grid: Domain, domain: Domain) -> tuple[np.ndarray, tuple[str, ...], tuple[str, ...]]:
    """The image's nodes `(node, D)` in coordinates that the `domain` knows, with their names and units."""
    bare = isinstance(grid, Grid) and grid == Grid(grid.shape) and grid.shape == domain.shape  # it has no coordinates
    grid = domain if bare or same_domain(grid, domain) else grid
    positions = grid.positions().numpy()
    on_earth = grid.spherical or (grid is not domain and (domain.spherical or domain.projection))
    lonlat = grid.to_lonlat(positions) if on_earth else None
    if lonlat is None:
        return positions, grid.names, grid.units
    return np.column_stack([lonlat, positions[:, 2:]]), ("lon", "lat", *grid.names[2:]), ON_THE_GLOBE + grid.units[2:]


def _cases(sources: list[Source]) -> dict[str, list[str]]:
    """Each image's time, and its name where the time does not tell it from the others."""
    times = [time for source in sources for time in source.times or ()]
    names = [label for source in sources for label in source.labels or [""] * source.cases]
    columns = {"time": to_labels(times)} if len(times) == len(names) else {}
    if not columns or any(any(source.tags or ()) for source in sources):
        columns["case"] = names if all(names) and len(set(names)) == len(names) else list(map(str, range(len(names))))
    return columns
