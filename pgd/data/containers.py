"""Other projects' files, opened as named arrays that are read one case at a time."""

import pickle
import shutil
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import torch

from pgd.errors import PgdError, require

Arrays = dict[str, Any]
BLOCK_BYTES = 1 << 26


def open_arrays(path: Path) -> Arrays:
    """For every format but HDF5, which `hdf5_arrays` takes."""
    readers = {".mat": _matlab, ".pt": _torch, ".pth": _torch, ".npz": _npz, ".npy": _npy}
    suffix = path.suffix.lower()
    require(suffix != ".nc", f"{path} is truncated or is netCDF-3. Convert it with `nccopy -k nc4`.")
    require(suffix not in (".h5", ".hdf5"), f"{path} is truncated or is not an HDF5 file. Copy it again.")
    require(suffix in readers, f"{path} is not a dataset that pgd reads: .h5, .hdf5, .nc, {', '.join(readers)}.")
    try:
        return readers[suffix](path)
    except pickle.UnpicklingError as error:
        raise PgdError(
            f"{path} is damaged or holds more than tensors, and is not safe to load. Save a dict of tensors."
        ) from error
    except PgdError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise PgdError(f"{path} is truncated or damaged ({str(error)[:80]}). Copy it again.") from error


def hdf5_arrays(file: h5py.File) -> Arrays:
    arrays: Arrays = {}
    file.visititems(lambda name, item: arrays.update({name: item} if isinstance(item, h5py.Dataset) else {}))
    if file.filename.lower().endswith(".mat") or any("MATLAB_class" in array.attrs for array in arrays.values()):
        return {name: Reversed(array) for name, array in arrays.items() if not name.startswith("#")}
    return arrays


class Reversed:
    """A MATLAB v7.3 array, whose axes are stored reversed.

    One case is scattered over the whole file, so cases are read in blocks and kept in a temporary file.
    """

    def __init__(self, stored: h5py.Dataset) -> None:
        self.stored, self.shape, self.dtype = stored, stored.shape[::-1], stored.dtype
        self._staged: np.memmap | None = None
        self._blocks: set[int] = set()

    def __getitem__(self, case: int) -> np.ndarray:
        if self._staged is None:
            self._staged = np.memmap(tempfile.TemporaryFile(), np.float32, "w+", shape=self.shape)  # noqa: SIM115
        size = max(1, BLOCK_BYTES // self._staged[0].nbytes)
        if case // size not in self._blocks:
            block = slice(case // size * size, (case // size + 1) * size)
            self._staged[block] = self.stored[..., block].T
            self._blocks.add(case // size)
        return self._staged[case]


def _matlab(path: Path) -> Arrays:
    return {name: array for name, array in scipy.io.loadmat(path).items() if not name.startswith("__")}


def _torch(path: Path) -> Arrays:
    content = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    tensors = content if isinstance(content, dict) else {"data": content}
    return {
        str(name): (value.float() if value.dtype == torch.bfloat16 else value).detach().numpy()
        for name, value in tensors.items()
        if isinstance(value, torch.Tensor)
    }


def _npy(path: Path) -> Arrays:
    return {"data": np.load(path, mmap_mode="r")}


def _npz(path: Path) -> Arrays:
    """Members are unpacked to temporary files, as numpy maps no array inside an archive."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as packed, tempfile.TemporaryFile() as unpacked:
                first_version = np.lib.format.read_magic(packed) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
                shape, fortran, dtype = header(packed)
                if dtype.kind in "biuf" and shape and all(shape):
                    shutil.copyfileobj(packed, unpacked)
                    unpacked.flush()
                    order: Any = "F" if fortran else "C"
                    arrays[member.removesuffix(".npy")] = np.memmap(unpacked, dtype, "r", shape=shape, order=order)
    return arrays
