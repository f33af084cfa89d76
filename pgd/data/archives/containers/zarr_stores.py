"""Zarr stores of versions 2 and 3, with or without the names of their dimensions."""

from pathlib import Path

from pgd.data.archives.arrays import Array, Arrays
from pgd.data.archives.containers.labelled import UNDECODED, from_groups

SUFFIXES = (".zarr",)
MARKS = ("zarr.json", ".zgroup", ".zmetadata", ".zarray")


def is_store(path: Path) -> bool:
    return any((path / mark).is_file() for mark in MARKS)


def opens(path: Path, head: bytes) -> bool:
    return is_store(path)


def arrays(path: Path) -> Arrays:
    """In the order of their names, as a store lists them in any."""
    import xarray
    import zarr

    root = zarr.open(str(path), mode="r")
    members = dict(root.members(max_depth=None)) if isinstance(root, zarr.Group) else {"data": root}
    stored = {key: member for key, member in sorted(members.items()) if isinstance(member, zarr.Array)}
    dims = {
        key: getattr(one.metadata, "dimension_names", None) or one.attrs.get("_ARRAY_DIMENSIONS")
        for key, one in stored.items()
    }
    if isinstance(root, zarr.Group) and all(dims[key] or not one.shape for key, one in stored.items()):
        return dict(sorted(from_groups(lambda: xarray.open_groups(path, engine="zarr", **UNDECODED)).items()))
    return {
        key: Array(one.shape, one.dtype, one.__getitem__, tuple(dims[key] or ()) or None, dict(one.attrs), one.chunks)  # type: ignore[arg-type]
        for key, one in stored.items()
    }
