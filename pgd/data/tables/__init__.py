"""Tables as people save them, split into headings and cells. What the columns mean is decided in `columns`.

A dialect is a module whose `read(text)` gives a `Table`, or None for a text that is not its own.
"""

from pathlib import Path
from typing import Any

from pgd.data.tables import delimited, gslib, probes, tecplot
from pgd.data.tables.memory import from_memory
from pgd.data.tables.table import Rating, Table, Text
from pgd.data.tables.text import decode
from pgd.data.tables.workbook import read_workbook
from pgd.errors import require
from pgd.storage.files import existing_file

DIALECTS = (tecplot, probes, gslib, delimited)


def read_table(source: Any, rate: Rating, encoding: str | None = None, decimal: str | None = None) -> Table:
    """`source` is a path, a DataFrame or a mapping of columns. The header is the row that `rate` likes best."""
    if not isinstance(source, str | Path):
        return from_memory(source)
    path = existing_file(source, "sensor table")
    content = path.read_bytes()
    require(not content.startswith(b"\xd0\xcf\x11\xe0"), f"{path} is an old Excel file. Save it as .xlsx or .csv.")
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(path, content, rate)
    text = Text(path, decode(path, content, encoding), rate, decimal)
    return next(filter(None, (dialect.read(text) for dialect in DIALECTS)))
