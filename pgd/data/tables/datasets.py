"""Datasets as readings."""

from pathlib import Path
from typing import Any

from pgd.data.archives.containers import naming_damage, open_arrays
from pgd.data.tables.columns import Vocabulary
from pgd.data.tables.labelled import from_arrays
from pgd.data.tables.table import Table


def is_dataset(path: Path) -> bool:
    return path.is_file() and path.open("rb").read(4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02")


def read_dataset(source: Any, vocabulary: Vocabulary) -> Table:
    with naming_damage(source):
        return from_arrays(str(source), open_arrays(source), vocabulary)
