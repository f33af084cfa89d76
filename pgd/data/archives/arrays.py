"""A file's arrays, whatever its format, and reading them one case at a time."""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from pgd.data.archives.conventions import decoder, text
from pgd.data.archives.source import Reader
from pgd.errors import listed

Index = tuple[int | slice, ...]
BLOCK_BYTES = 1 << 26  # staged in one read: trades memory against the number of reads
STAGING_BYTES = 1 << 18  # a smaller array is read again for each case, which spares a temporary file


@dataclass
class Array:
    """`read` gives stored values. `chunks` is the shape of the least that a read costs, where that matters."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], Any]
    dims: tuple[str, ...] | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    chunks: tuple[int, ...] | None = None
    whole: bool = False  # whether any read loads all of it

    @property
    def real(self) -> bool:
        return self.dtype.kind in "biuf" and all(self.shape)

    @property
    def dated(self) -> bool:
        return " since " in text(self.attrs, "units")

    def values(self, index: Index | None = None) -> np.ndarray:
        """Unpacked, with NaN for what is missing."""
        return decoder(self.dtype, self.attrs)(np.asarray(self.read(index or (slice(None),) * len(self.shape))))

    @staticmethod
    def of(values: Any, dims: tuple[str, ...] | None = None, **attrs: Any) -> "Array":
        values = np.asarray(values)
        return Array(values.shape, values.dtype, values.__getitem__, dims, attrs)


Arrays = dict[str, Array]


def leaf(key: str) -> str:
    return key.rpartition("/")[2]


def named_by(array: Array, attribute: str, arrays: Arrays) -> list[str]:
    """The keys of the arrays that an attribute lists."""
    names = text(array.attrs, attribute).replace(":", " ").split()
    return [key for name in names for key in arrays if leaf(key) == leaf(name)]


def listing(arrays: Arrays) -> str:
    return listed([f"{key} {array.shape}" for key, array in arrays.items() if array.shape])


def stacked(cases: list[Array]) -> Array:
    """Arrays of one shape as one, with a first axis of cases."""

    def read(index: Index) -> np.ndarray:
        if isinstance(which := index[0], slice):
            return np.stack([case.values(index[1:]) for case in cases[which]])
        return cases[which].values(index[1:])

    first = cases[0]
    return Array((len(cases), *first.shape), first.dtype, read, ("case", *first.dims) if first.dims else None)


def case_reader(array: Array, index: Index, case_axis: int | None) -> Reader:
    """Reads `array[index]`, whose other axes stay in their stored order, at one place on `case_axis`."""
    if case_axis is None:
        return lambda case: array.values(index)

    def cases(which: int | slice) -> np.ndarray:
        return array.values((*index[:case_axis], which, *index[case_axis + 1 :]))

    shared = array.whole or (array.chunks is not None and array.chunks[case_axis] > 1)
    if not shared or math.prod(array.shape) * array.dtype.itemsize < STAGING_BYTES:
        return cases
    kept = [axis for axis, part in enumerate(index) if isinstance(part, slice)]
    shape = tuple(array.shape[axis] for axis in kept if axis != case_axis)
    block = array.shape[case_axis] if array.whole else max(1, BLOCK_BYTES // (8 * math.prod(shape)))
    return Staged(lambda which: np.moveaxis(cases(which), kept.index(case_axis), 0), shape, block)


class Staged:
    """Where one case costs as much to read as many, they are read in blocks and kept in a temporary file."""

    def __init__(self, read: Callable[[slice], np.ndarray], shape: tuple[int, ...], block: int) -> None:
        self.read, self.shape, self.block = read, shape, block
        self._file: IO[bytes] | None = None
        self._staged: set[int] = set()

    def __call__(self, case: int) -> np.ndarray:
        first = case - case % self.block
        if first not in self._staged:
            values = self.read(slice(first, first + self.block))
            for start in range(0, len(values), 256):
                part = values[start : start + 256]
                self._map(first + start, len(part))[:] = part
            self._staged.add(first)
        return np.array(self._map(case, 1)[0])

    def _map(self, first: int, count: int) -> np.ndarray:
        """Mapped anew each time: a lasting map would count as memory, and forked workers share a file's position."""
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (lives as long as the dataset)
            self._file.write(b"\0")
        return np.memmap(self._file, np.float32, "r+", 4 * first * math.prod(self.shape), (count, *self.shape))
