"""The arrays that say where a file's values sit."""

import math
import re
from dataclasses import dataclass

import numpy as np

from pgd.data.archives.arrays import Array, Arrays, leaf
from pgd.data.archives.conventions import declared_role, in_degrees, text
from pgd.data.tables.headings import is_geographic, role_of
from pgd.domain.packing import SINGLE_PRECISION

MODEL_AXES = {
    "x": r"x_star|rlon|west_east(_stag)?|xi_(rho|u|v|psi)",
    "y": r"y_star|rlat|south_north(_stag)?|eta_(rho|u|v|psi)",
    "z": r"z_star|bottom_top(_stag)?|s_(rho|w)|depth[tuvw]|z_?[tl]|(.*_n?)?layers?|levels|isobaric.*",
    "time": r"sim(ulation)?_?times?|t_?(star|eval)",
}
"""As COSMO, WRF, ROMS, NEMO, MOM, Delft3D, GRIB, Dedalus and scripts name them."""
MODEL_POSITIONS = {
    "x": r"(geo|grid_?|[tuc])?lon(g|gitude)?s?(_\w+|2d|cell)?|glam[tuvf]",
    "y": r"(geo|grid_?|[tuc])?lat(itude)?s?(_\w+|2d|cell)?|gphi[tuvf]",
}
SAMPLED_PLACES = 32  # to see whether an array changes along an axis: trades reads against a missed change
SAMPLED_VALUES = 2**22  # bounds the memory of those reads


def axis_role(name: str) -> str | None:
    return role_of(name) or _matching(MODEL_AXES, name)


def position_role(key: str, array: Array) -> str | None:
    """What an array is a coordinate for, if it is one."""
    if key == "points" and not array.dims and math.prod(array.shape) == max(array.shape, default=0):
        return "x"
    return declared_role(array.attrs) or axis_role(leaf(key)) or _matching(MODEL_POSITIONS, leaf(key))


def is_lonlat(key: str, array: Array) -> bool:
    named = is_geographic(leaf(key)) or _matching(MODEL_POSITIONS, leaf(key))
    rotated = text(array.attrs, "standard_name").startswith("grid_")
    angular = text(array.attrs, "units").lower()[:3] in ("", "deg", "rad")
    return in_degrees(array.attrs) or bool(named and not rotated and angular)


def _matching(patterns: dict[str, str], name: str) -> str | None:
    return next((role for role, pattern in patterns.items() if re.fullmatch(pattern, name.lower())), None)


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
        return is_lonlat(self.key, self.array)

    @property
    def unit(self) -> str:
        return text(self.array.attrs, "units")

    @property
    def counts(self) -> bool:
        """Whether it only numbers the nodes."""
        if not self.array.real or self.geographic or self.unit not in ("", "1"):
            return False
        return bool((np.diff(self.values()) == 1).all())

    def values(self) -> np.ndarray:
        axes = range(len(self.array.shape))
        return self.array.values(tuple(slice(None) if axis == self.axis else 0 for axis in axes))


def find_coordinates(arrays: Arrays) -> list[Coordinate]:
    """Those that a dimension is named after come first."""
    coordinates = []
    for key, array in arrays.items():
        role = position_role(key, array) if array.shape else None
        long = [axis for axis, size in enumerate(array.shape) if size > 1]
        if len(long) <= 1 and (role or array.dims == (leaf(key),)) and (array.real or array.dims):
            coordinates.append(Coordinate(key, array, role, long[0] if long else 0))
        elif array.real and role == "time" and len(array.shape) == 2 and not array.dims:
            coordinates.append(Coordinate(key, array, role, 1))  # a row of times for each case
        elif array.real and role in ("x", "y") and (axis := _only_changing_axis(array)) is not None:
            coordinates.append(Coordinate(key, array, role, axis))
    return sorted(coordinates, key=lambda coordinate: coordinate.dim != leaf(coordinate.key))


def _only_changing_axis(array: Array) -> int | None:
    if len(array.shape) not in (2, 3):
        return None
    values = (array.values() if len(array.shape) == 2 else sampled(array, 0)).astype(float)
    changes = np.array([np.ptp(values, axis).max() for axis in range(values.ndim)])
    changing = np.flatnonzero(changes > 1e-5 * changes.max())
    return int(changing[0]) if len(changing) == 1 else None


def sampled(array: Array, axis: int) -> np.ndarray:
    """Its values at a few evenly spread places on an axis, which comes first."""
    most = max(2, SAMPLED_VALUES * array.shape[axis] // math.prod(array.shape))
    places = np.unique(np.linspace(0, array.shape[axis] - 1, min(most, SAMPLED_PLACES)).astype(int)).tolist()
    rest = [slice(None)] * (len(array.shape) - 1)
    if array.whole:
        return np.moveaxis(array.values(), axis, 0)[places]
    return np.stack([array.values((*rest[:axis], place, *rest[axis:])) for place in places])


def unchanging(copies: np.ndarray) -> bool:
    """Whether all are the first, to single precision."""
    first = np.nan_to_num(copies[0].astype(float))
    return np.allclose(np.nan_to_num(copies), first, 0, SINGLE_PRECISION * np.abs(first).max())


def as_written(values: np.ndarray) -> np.ndarray:
    """In double precision. A single-precision 0.1 becomes the 0.1 that was meant."""
    return values.astype(str).astype(float) if values.dtype == np.float32 else values.astype(float)
