"""Where a foreign array's values sit: netCDF conventions, coordinate arrays and cell centres."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.ndimage import map_coordinates

from pgd.data.containers import Arrays
from pgd.data.source import Reader
from pgd.errors import require
from pgd.pdes import Grid


def oriented(path: Path, array: Any, raw: Reader, arrays: Arrays) -> tuple[Reader, Grid]:
    """A reader of unpacked values indexed `(x, y)` with rising coordinates, and their grid."""
    require(array.shape[0] > 0, f"{path} holds no cases.")
    axes = _axes(array, arrays)
    transposed = [name.lower() for name, _ in axes] in (["y", "x"], ["lat", "lon"], ["latitude", "longitude"])
    shape = raw(0).shape
    coordinates = [
        np.linspace(0, 1, n) if values is None else values for n, (_, values) in zip(shape, axes, strict=True)
    ]
    for (name, _), values in zip(axes, coordinates, strict=True):
        steps = np.diff(values)
        require(
            np.allclose(steps, steps[:1], rtol=1e-2, atol=0),
            f"The axis {name} of {path} is not evenly spaced. Regrid it.",
        )
    falling = tuple(axis for axis, values in enumerate(coordinates) if values[0] > values[-1])
    attributes = dict(getattr(array, "attrs", {}))

    def read(case: int) -> np.ndarray:
        values = np.flip(_unpack(np.asarray(raw(case)), attributes), falling)
        return values.T if transposed else values

    x, y = coordinates[::-1] if transposed else coordinates
    return read, Grid((len(x), len(y)), (float(np.ptp(x)), float(np.ptp(y))), origin=(x.min(), y.min()))


def cell_centres_to_nodes(reader: Reader) -> Reader:
    """Bilinear interpolation from `(i + 1/2) / n` to `i / (n - 1)`, of a field that is zero on the walls."""

    def read(case: int) -> np.ndarray:
        centres = np.asarray(reader(case), np.float64)
        inner = np.meshgrid(*(np.linspace(0, 1, n)[1:-1] * n - 0.5 for n in centres.shape), indexing="ij")
        return np.pad(map_coordinates(centres, inner, order=1), 1)

    return read


def _axes(array: Any, arrays: Arrays) -> list[tuple[str, np.ndarray | None]]:
    if isinstance(array, h5py.Dataset) and array.ndim == 3 and all(len(array.dims[axis]) for axis in (1, 2)):
        scales = [array.dims[axis][0] for axis in (1, 2)]
        # netCDF stores a dimension that has no coordinate as a scale full of zeros.
        return [(scale.name.rpartition("/")[2], _numbers(scale)) for scale in scales]
    if {"x-coordinate", "y-coordinate"} <= set(arrays):
        return [(name, _numbers(arrays[f"{name}-coordinate"])) for name in "xy"]
    return [("x", None), ("y", None)]


def _numbers(scale: Any) -> np.ndarray | None:
    return np.asarray(scale[:], np.float64) if scale.dtype.kind in "iuf" and np.ptp(scale[:]) > 0 else None


def _unpack(values: np.ndarray, attributes: dict[str, Any]) -> np.ndarray:
    for key in ("_FillValue", "missing_value"):
        if key in attributes:
            values = np.where(np.isin(values, attributes[key]), np.nan, values)
    if "scale_factor" in attributes or "add_offset" in attributes:
        values = values * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0.0)
    return values
