"""netCDF of every version."""

import mmap
from pathlib import Path
from typing import Any

import h5py

from pgd.data.archives.arrays import Arrays
from pgd.data.archives.containers.labelled import UNDECODED, from_groups

SUFFIXES = (".nc", ".nc4", ".cdf")


def opens(path: Path, head: bytes) -> bool:
    if head[:4] in (b"CDF\1", b"CDF\2", b"CDF\5"):
        return True
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path) as file:
        marks = {"_Netcdf4Dimid", *(["DIMENSION_LIST"] if path.suffix.lower() in SUFFIXES else [])}
        return "_NCProperties" in file.attrs or any(marks & set(item.attrs) for item in file.values() if item)


def arrays(path: Path) -> Arrays:
    import xarray
    from h5netcdf.legacyapi import default_fillvals

    if h5py.is_hdf5(path):
        stored = from_groups(lambda: xarray.open_groups(path, engine="h5netcdf", phony_dims="sort", **UNDECODED))
    else:
        _check_whole(path)
        stored = from_groups(lambda: {"/": xarray.open_dataset(path, engine="netcdf4", **UNDECODED)})
    # What was never written holds its type's default. Bytes and unsigned values may use that number.
    for array in stored.values():
        kind, code = array.dtype.kind, array.dtype.str[1:]
        if kind in "iuf" and code in default_fillvals and array.dtype.itemsize > 1 and "_Unsigned" not in array.attrs:
            array.attrs.setdefault("_FillValue", array.dtype.type(default_fillvals[code]))
    return stored


def _check_whole(path: Path) -> None:
    """From a path, the netCDF library reads zeros past the end of a classic file. From memory it refuses."""
    import netCDF4

    with path.open("rb") as file:
        content: Any = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    with netCDF4.Dataset("whole", memory=content) as dataset:
        dataset.set_auto_maskandscale(False)
        for variable in dataset.variables.values():
            if variable.size:
                variable[(-1,) * variable.ndim]
