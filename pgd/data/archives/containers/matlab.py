"""MATLAB files. Version 7.3 is HDF5 with the axes reversed; earlier ones can only be read an array at a time."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np
import scipy

from pgd.data.archives.arrays import Array, Arrays, Index
from pgd.data.archives.containers.plain_hdf5 import datasets
from pgd.errors import require

SUFFIXES = (".mat",)
NUMERIC = ("double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)))


def opens(path: Path, head: bytes) -> bool:
    """Version 4 has no mark, and starts with a small integer. Other programs write 7.3 as plain HDF5."""
    unmarked = path.suffix.lower() == ".mat" and (b"\0" in head[:4] or h5py.is_hdf5(path))
    return unmarked or (head.startswith(b"MATLAB ") and b"MAT-file" in head[:32])


def arrays(path: Path) -> Arrays:
    if h5py.is_hdf5(path):
        return {key: _reversed(stored) for key, stored in datasets(path).items() if not key.startswith("#")}
    return {
        name: Array(tuple(shape), np.dtype(float), partial(_load, path, name), whole=True)
        for name, shape, kind in scipy.io.whosmat(path)
        if kind in NUMERIC
    }


def _load(path: Path, name: str, index: Index) -> np.ndarray:
    values = scipy.io.loadmat(path, variable_names=[name])[name]
    require(values.dtype.kind != "c", f"{name} in {path} is complex. Choose real arrays with --fields.")
    return values[index]


def _reversed(stored: h5py.Dataset) -> Array:
    dtype = np.dtype(complex) if stored.dtype.names == ("real", "imag") else stored.dtype
    return Array(stored.shape[::-1], dtype, lambda index: stored[index[::-1]].T, chunks=stored.shape[::-1])
