"""`.npy` and `.npz` files. Neither is held open, as a folder may have one for each case."""

import math
import shutil
import tempfile
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from pgd.data.archives.arrays import STAGING_BYTES, Array, Arrays, Index

SUFFIXES = (".npz", ".npy")


def opens(path: Path, head: bytes) -> bool:
    """The first member's name stands at byte 30 of a zip file."""
    name = head[30 : 30 + int.from_bytes(head[26:28], "little")]
    return head.startswith(b"\x93NUMPY") or (head.startswith(b"PK") and name.endswith(b".npy"))


def arrays(path: Path) -> Arrays:
    with path.open("rb") as file:
        zipped = file.read(2) == b"PK"
    if not zipped:
        stored = np.load(path, mmap_mode="r")
        return {"data": Array(stored.shape, stored.dtype, lambda index: np.array(np.load(path, mmap_mode="r")[index]))}
    with zipfile.ZipFile(path) as archive:
        members = [_Member(path, archive, name) for name in archive.namelist() if name.endswith(".npy")]
    return {member.name[:-4]: Array(member.shape, member.dtype, member.read) for member in members}


class _Member:
    """A large member is unpacked to a temporary file on first use, as numpy maps no array inside an archive."""

    def __init__(self, path: Path, archive: zipfile.ZipFile, name: str) -> None:
        self.path, self.name = path, name
        self._unpacked: IO[bytes] | None = None
        with archive.open(name) as packed:
            first_version = np.lib.format.read_magic(packed) == (1, 0)
            header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
            self.shape, self.fortran, self.dtype = header(packed)
            self.offset = packed.tell()
        size = math.prod(self.shape) * self.dtype.itemsize
        if not self.dtype.hasobject and self.offset + size != archive.getinfo(name).file_size:
            raise ValueError(f"{name} is not of the size that its header gives")
        self.small = len(self.shape) < 2 or size < STAGING_BYTES

    def read(self, index: Index) -> np.ndarray:
        if self.small:
            with np.load(self.path) as archive:
                return archive[self.name][index]
        if self._unpacked is None:
            unpacked = tempfile.TemporaryFile()  # noqa: SIM115 (lives as long as the dataset)
            with zipfile.ZipFile(self.path) as archive, archive.open(self.name) as packed:
                shutil.copyfileobj(packed, unpacked)
            unpacked.flush()
            self._unpacked = unpacked
        mapped = np.memmap(self._unpacked, self.dtype, "r", self.offset, self.shape, "F" if self.fortran else "C")
        return np.array(mapped[index])
