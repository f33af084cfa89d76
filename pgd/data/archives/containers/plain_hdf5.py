"""HDF5 files whose axes have no coordinates attached."""

from pathlib import Path

import h5py

from pgd.data.archives.arrays import Array, Arrays
from pgd.storage.hdf5 import open_to_read

SUFFIXES = (".h5", ".hdf5")


def opens(path: Path, head: bytes) -> bool:
    return h5py.is_hdf5(path)


def arrays(path: Path) -> Arrays:
    return {
        key: Array(stored.shape, stored.dtype, stored.__getitem__, _labels(stored), _attrs(stored), stored.chunks)
        for key, stored in datasets(path).items()
    }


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
    names = [axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "") for axis in stored.dims]
    return tuple(name or f"axis_{axis}" for axis, name in enumerate(names)) if any(names) else None
