"""From a file or an object to a `Table`. A file's format is told by its first bytes, never by its name.

A dialect of text is a module whose `read(text)` gives a `Table`, or None for a text that is not its own.
"""

import tempfile
from pathlib import Path
from typing import Any

from pgd.data.tables import delimited, gslib, probes, tecplot
from pgd.data.tables.arrow import FEATHER, PARQUET, read_arrow
from pgd.data.tables.columns import Vocabulary
from pgd.data.tables.datasets import holds_datasets, read_dataset
from pgd.data.tables.memory import from_memory
from pgd.data.tables.packed import ZIP, unpack
from pgd.data.tables.table import Table, Text, check_size
from pgd.data.tables.text import decode
from pgd.data.tables.unpivoting import unpivot
from pgd.data.tables.workbook import read_workbook
from pgd.errors import require
from pgd.storage.files import existing_file

DIALECTS = (tecplot, probes, gslib, delimited)
UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old Excel file",
    b"%PDF-": "a PDF document",
    b"\x89PNG": "a PNG picture",
    b"\xff\xd8\xff": "a JPEG picture",
    b"SQLite format 3": "an SQLite database",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!\x1a": "a RAR archive",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
}


def read_table(source: Any, vocabulary: Vocabulary, encoding: str | None = None, decimal: str | None = None) -> Table:
    """`source` is a path, an xarray object, a DataFrame or a mapping of columns."""
    return unpivot(_as_stored(source, vocabulary, encoding, decimal), vocabulary.given.values())


def _as_stored(source: Any, vocabulary: Vocabulary, encoding: str | None, decimal: str | None) -> Table:
    if holds_datasets(source):
        return read_dataset(source, vocabulary)
    if not isinstance(source, str | Path):
        return from_memory(source)
    path = existing_file(source, "sensor table")
    check_size(path, path.stat().st_size)
    stored = path.read_bytes()
    content = unpack(path, stored)
    for mark, kind in UNREAD.items():
        require(not content.startswith(mark), f"{path} is {kind}, which pgd does not read. Save it as .xlsx or .csv.")
    if content.startswith(ZIP):
        return read_workbook(path, content, vocabulary.rate)
    if content.startswith((PARQUET, FEATHER)):
        return read_arrow(path, content)
    if content is not stored and b"\0" in content[:512]:
        with tempfile.TemporaryDirectory() as folder:  # the libraries that read datasets take paths
            (unpacked := Path(folder) / path.stem).write_bytes(content)
            if holds_datasets(unpacked):
                return read_dataset(unpacked, vocabulary, str(path))
    text = Text(path, decode(path, content, encoding), vocabulary.rate, decimal)
    return next(filter(None, (dialect.read(text) for dialect in DIALECTS)))
