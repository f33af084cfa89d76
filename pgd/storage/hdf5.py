"""HDF5 files that open in xarray: every array has named dimensions with coordinates."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pgd.errors import PgdError


def add_coordinate(group: h5py.Group, name: str, values: Any) -> None:
    group.create_dataset(name, data=values).make_scale(name)


def add_array(file: h5py.Group, name: str, dimensions: Sequence[str], dtype: Any = np.float32, **options: Any) -> Any:
    """An empty array over coordinates that the group holds."""
    array = file.create_dataset(name, [len(file[dimension]) for dimension in dimensions], dtype, **options)
    for axis, dimension in enumerate(dimensions):
        array.dims[axis].attach_scale(file[dimension])
    return array


def open_to_read(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        raise PgdError(f"{path} is truncated or is not an HDF5 file. Copy or generate it again.") from error


@contextmanager
def create(path: Path) -> Iterator[h5py.File]:
    """Written through a Python file, so that a full disk is an `OSError` and not a crash inside HDF5."""
    with path.open("wb+", buffering=0) as stream:
        guarded = _FirstError(stream)
        try:
            with h5py.File(guarded, "w", track_order=True) as file:
                yield file
        finally:
            if guarded.error:
                raise guarded.error


class _FirstError:
    """HDF5 cannot close a file after a failed write, so the failure is kept from it until it has."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    def write(self, data: Any) -> int:
        remaining = memoryview(data).cast("B")
        size = len(remaining)
        try:
            while remaining and not self.error:
                remaining = remaining[self.stream.write(remaining) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int) -> None:
        try:
            self.stream.truncate(size)
        except OSError as error:
            self.error = self.error or error
