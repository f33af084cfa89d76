"""File formats, each a module with `opens(path, head)` and `arrays(path)`. None decides what the arrays mean."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pgd.data.archives.arrays import Arrays
from pgd.data.archives.containers import matlab, netcdf, numpy_files, plain_hdf5, torch_files
from pgd.errors import PgdError, require

CONTAINERS = (matlab, netcdf, plain_hdf5, numpy_files, torch_files)
SUFFIXES = (".h5", ".hdf5", ".nc", ".nc4", ".cdf", ".zarr", ".mat", ".npz", ".npy", ".pt", ".pth")


def open_arrays(path: Path) -> Arrays:
    head = b""
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(8)
    container = next((container for container in CONTAINERS if container.opens(path, head)), None)
    require(
        container or path.suffix.lower() not in SUFFIXES,
        f"{path} is truncated or is not a {path.suffix} file. Copy it again.",
    )
    if container is None:
        raise PgdError(f"{path} is not a dataset that pgd reads: {', '.join(SUFFIXES)}.")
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
        cause = " ".join(str(error).split())[:80]
        raise PgdError(f"{path} is truncated or damaged{where} ({cause}). Copy it again.") from error
