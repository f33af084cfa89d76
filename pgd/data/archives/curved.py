"""Positions that are given node by node, as a curvilinear grid's longitudes and latitudes are."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy

from pgd.data.archives.arrays import Array, Arrays, leaf
from pgd.data.archives.axes import Axes, declared_roles
from pgd.data.archives.conventions import text
from pgd.data.archives.coordinates import Coordinate, is_lonlat, position_role, sampled, unchanging
from pgd.domain.sphere import in_one_piece, on_the_globe
from pgd.errors import require


@dataclass
class Positions:
    """The arrays `keys` hold the `points (rows, columns, 2)`, whose two axes are the `dims` if those are labelled."""

    keys: tuple[str, str]
    points: np.ndarray
    dims: tuple[str, ...] | None
    geographic: bool
    moves: bool

    def hints(self) -> dict[str, str]:
        """x is the axis along which the first coordinate changes most."""
        steps = [np.abs(np.diff(self.points[..., 0], axis=axis)) for axis in (0, 1)]
        along_rows = np.nanmedian(steps[0]) > np.nanmedian(steps[1])
        return dict(zip(self.dims or (), "xy" if along_rows else "yx", strict=False))

    def on(self, path: Path, axes: Axes) -> np.ndarray | None:
        """`(x, y, 2)`, if these are the positions of that field."""
        stored = sorted(axes.roles.index(role) for role in "xy")
        transposed = axes.roles[stored[0]] == "y"
        if self.dims and axes.array.dims:
            if set(self.dims) != {axes.dim(axis) for axis in stored}:
                return None
            transposed = axes.dim(axes.roles.index("x")) != self.dims[0]
        elif self.points.shape[:2] != tuple(axes.array.shape[axis] for axis in stored):
            return None
        require(
            not self.moves,
            f"The grid of {path} moves: {' and '.join(self.keys)} change from case to case, and pgd needs one set of "
            "nodes. Regrid the cases onto a fixed grid.",
        )
        points = _filled(self.points.swapaxes(0, 1) if transposed else self.points, self.geographic)
        return in_one_piece(points) if self.geographic else points


def find_positions(arrays: Arrays, coordinates: list[Coordinate]) -> list[Positions]:
    """Pairs of arrays on the same nodes, the geographic ones first."""
    usable = {key: array for key, array in arrays.items() if array.real and 1 <= len(array.shape) <= 3}
    roles = {key: position_role(key, array) for key, array in usable.items()}
    pairs = []
    for keys in itertools.product(*([key for key in roles if roles[key] == role] for role in "xy")):
        if len({(is_lonlat(key, arrays[key]), _stagger(key)) for key in keys}) == 1:
            largest = max((arrays[key] for key in keys), key=lambda array: len(array.shape))
            x, y = (_broadcast(arrays[key], largest) for key in keys)
            if x and y and sum(size > 1 for size in largest.shape) > 1:
                pairs.append(_read((keys[0], keys[1]), (x, y), coordinates))
    return sorted(filter(None, pairs), key=lambda positions: not positions.geographic)


def _broadcast(array: Array, like: Array) -> Array | None:
    """On the other's axes, if it can be: labelled ones may be in another order, or lack one."""
    if (array.shape, array.dims) == (like.shape, like.dims):
        return array
    if not (array.dims and like.dims and set(array.dims) <= set(like.dims) and len(like.dims) == 2):
        return None
    import xarray

    values = xarray.Variable(array.dims, array.values()).set_dims(dict(zip(like.dims, like.shape, strict=True))).values
    return Array.of(values, like.dims, **{key: text(array.attrs, key) for key in ("units", "standard_name")})


def by_vectors(axes: Axes, coordinates: list[Coordinate]) -> list[Positions]:
    """A longitude for each column and a latitude for each row, beside the axes' own, as on Mercator's map."""
    dims = {role: axes.dim(axes.roles.index(role)) for role in axes.across}
    vectors = {one.role: one for one in coordinates if one.geographic and one.dim == dims.get(one.role or "", "")}
    if set(vectors) != {"x", "y"} or axes.coordinates["x"].geographic:
        return []
    points = np.stack(np.meshgrid(vectors["x"].values(), vectors["y"].values(), indexing="ij"), -1).astype(float)
    return [Positions((vectors["x"].key, vectors["y"].key), points, (dims["x"], dims["y"]), True, False)]


def _stagger(key: str) -> str:
    """The `u` of `lon_u`."""
    ending = leaf(key).lower().rpartition("_")[2]
    return ending if ending in ("u", "v", "psi") else ""


def _read(keys: tuple[str, str], pair: tuple[Array, Array], coordinates: list[Coordinate]) -> Positions | None:
    first, geographic = pair[0], is_lonlat(keys[0], pair[0])
    if len(first.shape) == 2:
        copies, dims = np.stack([array.values() for array in pair], -1)[None], first.dims
    else:
        roles = declared_roles(first, coordinates, {})
        case = next((axis for axis, role in enumerate(roles) if role in ("case", "time", "z")), 0)
        copies = np.stack([sampled(array, case) for array in pair], -1)
        dims = first.dims and first.dims[:case] + first.dims[case + 1 :]
    points = copies[0].astype(float)
    if min(points.shape) < 2 or not (geographic or _unfolded(points)):
        return None
    points = np.rad2deg(points) if geographic and in_radians(first) else points
    return Positions(keys, points, dims, geographic, not unchanging(copies))


def in_radians(array: Array) -> bool:
    return text(array.attrs, "units").startswith("rad")


def _unfolded(points: np.ndarray) -> bool:
    """A grid's cells all turn the same way. Those of two fields that happen to be called x and y do not."""
    rows, columns = np.diff(points, axis=0)[:, 1:], np.diff(points, axis=1)[1:]
    turns = np.sign(rows[..., 0] * columns[..., 1] - rows[..., 1] * columns[..., 0])
    return bool(np.abs(np.nansum(turns)) > 0.9 * np.isfinite(turns).sum())


def _filled(points: np.ndarray, geographic: bool) -> np.ndarray:
    """Models leave out the positions of nodes on land. These take the nearest one, so that their cells have no area."""
    missing = ~(on_the_globe(points) if geographic else np.isfinite(points).all(-1))
    if not missing.any():
        return points
    require(missing.mean() < 0.9, "The grid's positions are missing, or are not in degrees as stated. Correct them.")
    return points[tuple(scipy.ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True))]
