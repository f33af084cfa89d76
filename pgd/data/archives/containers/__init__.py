"""File formats, each a module with `SUFFIXES`, `opens(path, head)` and `arrays(path)`.

A format is told by the file's first bytes, its `head`. None decides what the arrays mean.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pgd.data.archives.arrays import Arrays
from pgd.data.archives.containers import (
    geotiff,
    grib,
    labelled,
    matlab,
    mesh_files,
    netcdf,
    numpy_files,
    plain_hdf5,
    torch_files,
    zarr_stores,
)
from pgd.errors import PgdError, require

CONTAINERS = (zarr_stores, matlab, netcdf, plain_hdf5, numpy_files, torch_files, grib, geotiff, mesh_files)
SUFFIXES = tuple(suffix for container in CONTAINERS for suffix in container.SUFFIXES)
HEAD_BYTES = 512  # room for a format's mark behind an XML prologue or a GRIB bulletin's heading


def container_of(path: Path) -> Any:
    head = b""
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
    return next((container for container in CONTAINERS if container.opens(path, head)), None)


def is_dataset(path: Path) -> bool:
    with naming_damage(path):
        return container_of(path) is not None


def open_arrays(source: Any) -> Arrays:
    """From a path, or from a Dataset or DataArray of xarray."""
    if labelled.is_xarray(source):
        return labelled.in_memory(source)
    path = Path(source)
    container = container_of(path)
    require(
        container or path.suffix.lower() not in SUFFIXES,
        f"{path} is truncated or is not a {path.suffix} file. Copy it again.",
    )
    require(container, f"{path} is not a dataset that pgd reads: {', '.join(SUFFIXES)}.")
    return container.arrays(path)


@contextmanager
def naming_damage(path: Path, where: str = "") -> Iterator[None]:
    try:
        yield
    except (PgdError, MemoryError, Warning):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        if getattr(error, "errno", None) in (errno.EACCES, errno.ENOSPC, errno.EMFILE):
            raise
        cause = " ".join(str(error).split())[:80] or type(error).__name__
        raise PgdError(f"{path} is truncated or damaged{where} ({cause}). Copy it again.") from error
