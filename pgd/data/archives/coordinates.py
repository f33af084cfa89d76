"""The arrays that say where a file's values sit, and the grid that they make."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pgd.data.archives.arrays import Array, Arrays, leaf
from pgd.data.archives.conventions import declared_role, in_degrees, text
from pgd.data.tables.headings import is_geographic, role_of
from pgd.domain.grid import ON_THE_GLOBE, Grid
from pgd.errors import require


@dataclass
class Coordinate:
    """A vector, or a mesh that changes along its `axis` alone."""

    key: str
    array: Array
    role: str | None
    axis: int

    @property
    def size(self) -> int:
        return self.array.shape[self.axis]

    @property
    def dim(self) -> str | None:
        return self.array.dims[self.axis] if self.array.dims else None

    @property
    def is_mesh(self) -> bool:
        return math.prod(self.array.shape) > self.size

    @property
    def geographic(self) -> bool:
        unit = text(self.array.attrs, "units").lower()
        return in_degrees(self.array.attrs) or (is_geographic(leaf(self.key)) and unit[:3] in ("", "deg"))

    def values(self) -> np.ndarray:
        axes = range(len(self.array.shape))
        return self.array.values(tuple(slice(None) if axis == self.axis else 0 for axis in axes))


def find_coordinates(arrays: Arrays) -> list[Coordinate]:
    """Those that a dimension is named after come first."""
    found = []
    for key, array in arrays.items():
        role = declared_role(array.attrs) or role_of(leaf(key))
        long = [axis for axis, size in enumerate(array.shape) if size > 1]
        if len(long) <= 1 and (role or array.dims == (leaf(key),)) and (array.real or array.dims):
            found.append(Coordinate(key, array, role, long[0] if long else 0))
        elif array.real and role == "time" and len(array.shape) == 2 and not array.dims:
            found.append(Coordinate(key, array, role, 1))  # a row of times for each case
        elif array.real and role in ("x", "y") and (axis := _only_changing_axis(array)) is not None:
            found.append(Coordinate(key, array, role, axis))
    return sorted(found, key=lambda coordinate: coordinate.dim != leaf(coordinate.key))


def _only_changing_axis(array: Array) -> int | None:
    """Judged on the first and last place of the leading axis, so that a mesh saved with every case is cheap."""
    if len(array.shape) not in (2, 3):
        return None
    ends = np.stack([array.values((end, *[slice(None)] * (len(array.shape) - 1))) for end in (0, array.shape[0] - 1)])
    changes = np.array([np.ptp(ends.astype(float), axis).max() for axis in range(ends.ndim)])
    changing = np.flatnonzero(changes > 1e-5 * changes.max())
    return int(changing[0]) if len(changing) == 1 else None


def make_grid(
    path: Path, shape: tuple[int, int], coordinates: list[Coordinate | None]
) -> tuple[Grid, list[np.ndarray]]:
    """The grid, and the order in which each stored axis rises. An axis without coordinates spans 0 to 1."""
    known = [own if own and own.array.real and np.ptp(own.values()) != 0 else None for own in coordinates]
    values = [own.values().astype(float) if own else np.linspace(0, 1, n) for own, n in zip(known, shape, strict=True)]
    globe = all(own and own.geographic for own in known) and np.abs(values[1]).max() <= 90.001
    if globe and not _even(np.sort(values[0])):
        values[0] = np.unwrap(values[0], period=360)  # a region across the seam of its longitudes
    names = [leaf(own.key).removesuffix("-coordinate") if own else axis for own, axis in zip(known, "xy", strict=True)]
    for name, axis in zip(names, values, strict=True):
        require(_even(np.sort(axis)), f"The axis {name} of {path} is not evenly spaced. Regrid it.")
    size = [np.ptp(axis) for axis in values]
    wraps = bool(globe and abs(size[0] * shape[0] / (shape[0] - 1) - 360) < 18 / shape[0])
    units = [text(own.array.attrs, "units") if own and not in_degrees(own.array.attrs) else "" for own in known]
    grid = Grid(
        shape,
        (360 if wraps else size[0], size[1]),
        (wraps, False),
        (values[0].min(), values[1].min()),
        ("longitude", "latitude") if globe else (names[0], names[1]),
        ON_THE_GLOBE if globe else (units[0], units[1]),
    )
    return grid, [np.argsort(axis) for axis in values]


def _even(values: np.ndarray) -> bool:
    """Loose enough for coordinates printed to a few digits, and for Gaussian latitudes."""
    steps, line = np.diff(values), np.linspace(values[0], values[-1], len(values))
    return np.allclose(steps, steps[:1], rtol=1e-2, atol=0) or np.allclose(values, line, 0, 0.05 * steps.mean())
