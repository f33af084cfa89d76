"""Datasets as readings."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pgd.data.archives.arrays import Array, Arrays
from pgd.data.archives.containers import naming_damage, open_arrays
from pgd.data.archives.conventions import LIMITS, PACKING
from pgd.data.tables.columns import Vocabulary
from pgd.data.tables.labelled import from_arrays
from pgd.data.tables.table import Table


def is_dataset(path: Path) -> bool:
    return path.is_file() and path.open("rb").read(4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02")


def read_dataset(source: Any, vocabulary: Vocabulary) -> Table:
    if not isinstance(source, Path):
        return from_arrays("readings", _arrays_of(source), vocabulary)
    with naming_damage(source):
        return from_arrays(str(source), open_arrays(source), vocabulary)


def _arrays_of(data: Any) -> Arrays:
    """Of a Dataset or a DataArray. The valid range of values that xarray has unpacked is still in packed units."""
    data = data if hasattr(data, "data_vars") else data.to_dataset(name=data.name or "value")
    arrays = {}
    for name, variable in data.variables.items():
        stale = LIMITS if set(PACKING) & set(variable.encoding) else ()
        attrs = {key: value for key, value in variable.attrs.items() if key not in stale}
        dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
        read = partial(lambda whole, index: whole[index].values, variable)
        arrays[str(name)] = Array(variable.shape, dtype, read, variable.dims, attrs)
    return arrays
