"""HDF5 files that are no netCDF. Their axes may have labels and dimension scales."""

import itertools
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from pgd.data.archives.arrays import Array, Arrays, leaf
from pgd.data.archives.coordinates import axis_role
from pgd.storage.hdf5 import open_to_read

SUFFIXES = (".h5", ".hdf5")
SEARCHED_ITEMS = 32  # for attributes: a file may have a group for each case


def opens(path: Path, head: bytes) -> bool:
    return h5py.is_hdf5(path)


def arrays(path: Path) -> Arrays:
    """A scale is listed under the name of its axis, which is how a coordinate is known."""
    every, by_key = datasets(path), {}
    scales = [_scale(axis) for stored in every.values() for axis in stored.dims]
    names = {scale.name: name for name, scale in scales if scale is not None and scale.ndim == 1}
    for key, stored in every.items():
        dims = (names[stored.name],) if stored.name in names else _labels(stored)
        key = f"{key}/{names[stored.name]}" if names.get(stored.name, leaf(key)) != leaf(key) else key
        by_key[key] = Array(stored.shape, stored.dtype, stored.__getitem__, dims, _attrs(stored), stored.chunks)
    return by_key


def stated_values(path: Path) -> dict[str, Any]:
    """What an HDF5 file holds besides arrays: single values and attributes, of itself and of what it lists."""
    values: dict[str, Any] = {}
    with suppress(OSError, TypeError), h5py.File(path) as file:  # it is no HDF5, or has a type that numpy lacks
        for item in (file, *filter(None, itertools.islice(file.values(), SEARCHED_ITEMS))):
            values |= dict(item.attrs) | ({leaf(item.name): item[()]} if getattr(item, "shape", None) == () else {})
    return values


def datasets(path: Path) -> dict[str, h5py.Dataset]:
    stored: dict[str, h5py.Dataset] = {}
    open_to_read(path).visititems(lambda key, item: stored.update({key: item} if getattr(item, "shape", ()) else {}))
    return stored


def _attrs(stored: h5py.Dataset) -> dict[str, object]:
    of_scales = ("CLASS", "NAME", "REFERENCE_LIST", "DIMENSION_LIST")
    return {key: stored.attrs[key] for key in stored.attrs if key not in of_scales}


def _labels(stored: h5py.Dataset) -> tuple[str, ...] | None:
    """From HDF5's own labels, or from the scales attached to the axes that have one."""
    if stored.is_scale and stored.ndim == 1:
        return (stored.name.rpartition("/")[2],)
    names = [_scale(axis)[0] for axis in stored.dims]
    return tuple(name or f"axis_{axis}" for axis, name in enumerate(names)) if any(names) else None


def _scale(axis: Any) -> tuple[str, h5py.Dataset | None]:
    """An axis's name and its coordinates. Of several names or scales, the first that means something counts."""
    scales = [(name, one) for stated, one in axis.items() for name in (leaf(one.name), stated)]
    name, scale = next((pair for pair in scales if axis_role(pair[0])), scales[0] if scales else ("", None))
    return axis.label if axis_role(axis.label) or not axis_role(name) and axis.label else name, scale
