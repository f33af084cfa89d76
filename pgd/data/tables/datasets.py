"""Datasets as readings: images, or values at stations and along tracks."""

import glob
from pathlib import Path
from typing import Any

from pgd.data.archives.arrays import leaf
from pgd.data.archives.containers import is_dataset, naming_damage, open_arrays
from pgd.data.archives.containers.labelled import is_xarray
from pgd.data.archives.shards import expand
from pgd.data.tables.columns import Vocabulary
from pgd.data.tables.images import from_images
from pgd.data.tables.labelled import from_arrays, is_image, role_of_array
from pgd.data.tables.table import Table
from pgd.errors import PgdError, require


def holds_datasets(source: Any) -> bool:
    """Data of xarray, a file of arrays, or a folder or a pattern of such files."""
    if not isinstance(source, str | Path):
        return is_xarray(source)
    path = Path(source)
    return is_dataset(path) if path.is_file() else path.is_dir() or bool(glob.glob(str(path)))


def read_dataset(source: Any, vocabulary: Vocabulary, name: str | None = None) -> Table:
    try:
        files = [source] if is_xarray(source) else expand(source)
    except PgdError as error:
        raise PgdError(f"{error} Tables must be joined, or listed one by one after --sensors.") from error
    name = name or ("readings" if is_xarray(source) else str(source))
    with naming_damage(Path(name)):
        arrays = open_arrays(files[0])
        roles = {role_of_array(leaf(key), array) for key, array in arrays.items()}
        placed = set(vocabulary.axes[:2]) <= roles | set(vocabulary.given) or bool(vocabulary.stations)
        labelled = placed and all(array.dims is not None for array in arrays.values())
        if not labelled or is_image(arrays):
            try:
                return from_images(name, source, arrays, vocabulary)
            except PgdError:
                # What is no domain to train on may still be read: a swath that moves, a strip, or a very large image.
                if not labelled or len(files) > 1:
                    raise
        require(len(files) == 1, f"{name} names several files of stations. List each after --sensors, or join them.")
        return from_arrays(name, arrays, vocabulary)
