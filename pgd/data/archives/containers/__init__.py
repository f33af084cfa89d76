"""File formats, each a module with `SUFFIXES`, `opens(path, head)` and `arrays(path)`.

A format is told by the file's first bytes, its `head`. None decides what the arrays mean.
"""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pgd.data.archives.arrays import Arrays
from pgd.data.archives.containers import (
    arrow_files,
    geotiff,
    grib,
    labelled,
    matlab,
    mesh_files,
    netcdf,
    numpy_files,
    plain_hdf5,
    sheets,
    torch_files,
    zarr_stores,
)
from pgd.errors import PgdError, require

CONTAINERS = (zarr_stores, matlab, netcdf, plain_hdf5, numpy_files, torch_files, grib, geotiff, mesh_files, arrow_files)
SUFFIXES = tuple(suffix for container in CONTAINERS for suffix in container.SUFFIXES)
LMDB = b"\xde\xc0\xef\xbe"  # MDB_MAGIC, which follows the 16 bytes of its first page's header
DAMAGE = r"(?i)trunc|corrupt|EOF|end of|checksum|CRC|zip|decompress|file size|expected to .*read|could not read"
"""How the libraries say that a file's bytes are short or wrong. Their other errors may be their own limits."""
HEAD_BYTES = 512  # room for a format's mark behind an XML prologue or a GRIB bulletin's heading


def container_of(path: Path) -> Any:
    head = b""
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
    require(head[16:20] != LMDB, f"{path} is LMDB, which stores no shapes. Decode its values, and save them as .npy.")
    return next((container for container in CONTAINERS if container.opens(path, head)), None)


def is_dataset(path: Path) -> bool:
    with naming_damage(path):
        return container_of(path) is not None


def open_arrays(source: Any) -> Arrays:
    """From a path, or from a Dataset or DataArray of xarray."""
    if labelled.is_xarray(source):
        return labelled.in_memory(source)
    path = Path(source)
    container: Any = container_of(path) or (sheets if path.is_file() and sheets.is_sheet(path) else None)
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
        if re.search(DAMAGE, f"{type(error).__name__} {error}".replace(str(path), "")):
            raise PgdError(f"{path} is truncated or damaged{where} ({cause}). Copy it again.") from error
        raise PgdError(
            f"{path} cannot be read{where} by the library for its format ({cause}). "
            "If the program that wrote it can open it, save it in another format."
        ) from error
