"""netCDF of every version, and Zarr, opened by xarray."""

import mmap
import warnings
from pathlib import Path
from typing import Any

import h5py

from pgd.data.archives.arrays import Array, Arrays
from pgd.data.archives.conventions import text

ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata")
UNDECODED = ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "cache")
"""Decoding is one step for all formats, and valid ranges need the values as they are stored."""


def is_store(path: Path) -> bool:
    return any((path / mark).is_file() for mark in ZARR_MARKS)


def opens(path: Path, head: bytes) -> bool:
    if head.startswith(b"CDF") or is_store(path):
        return True
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path) as file:
        return "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in item.attrs for item in file.values() if item)


def arrays(path: Path) -> Arrays:
    import xarray

    options: dict[str, Any] = dict.fromkeys(UNDECODED, False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of unconsolidated metadata, and of a file closed at exit
        if is_store(path):
            groups = xarray.open_groups(path, engine="zarr", **options)
        elif h5py.is_hdf5(path):
            groups = xarray.open_groups(path, engine="h5netcdf", phony_dims="sort", **options)
        else:
            _check_whole(path)
            groups = {"/": xarray.open_dataset(path, engine="netcdf4", **options)}
    found = {
        f"{name}/{key}".lstrip("/"): _array(variable, not is_store(path))
        for name, group in groups.items()
        for key, variable in group.variables.items()
    }
    found = dict(sorted(found.items())) if is_store(path) else found  # a store lists them in any order
    bounds = {text(array.attrs, key) for array in found.values() for key in ("bounds", "climatology")}
    return {key: array for key, array in found.items() if key not in bounds and array.shape}


def _array(variable: Any, prefilled: bool) -> Array:
    from h5netcdf.legacyapi import default_fillvals

    attrs, dtype = dict(variable.attrs), variable.dtype.newbyteorder("=")
    # What was never written holds its type's default. Bytes and unsigned values may use that number.
    if prefilled and dtype.kind in "iuf" and dtype.itemsize > 1 and "_Unsigned" not in attrs:
        attrs.setdefault("_FillValue", dtype.type(default_fillvals[dtype.str[1:]]))
    chunks = variable.encoding.get("chunksizes") or variable.encoding.get("chunks")
    return Array(variable.shape, dtype, lambda index: variable[index].values, variable.dims, attrs, chunks)


def _check_whole(path: Path) -> None:
    """From a path, the netCDF library reads zeros past the end of a classic file. From memory it refuses."""
    import netCDF4

    with path.open("rb") as file:
        content: Any = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    with netCDF4.Dataset("whole", memory=content) as dataset:
        for variable in dataset.variables.values():
            if variable.size:
                variable[(-1,) * variable.ndim]
