"""An .xlsx workbook. pandas would take a formula that was never calculated for an empty cell, so openpyxl reads it."""

import io
from pathlib import Path
from typing import Any

import pandas as pd

from pgd.data.tables.numbers import is_number
from pgd.data.tables.table import Rating, Table, tidy
from pgd.errors import PgdError, require


def read_workbook(path: Path, content: bytes, rate: Rating) -> Table:
    headers = []
    for name, rows in _sheets(path, content).items():
        texts = {row: ["" if cell is None else tidy(cell) for cell in cells] for row, cells in rows.items()}
        if texts:
            row = max(texts, key=lambda number: rate(texts[number]))
            below = {number: cells for number, cells in rows.items() if number > row and texts[number] != texts[row]}
            headers.append((rate(texts[row]), name, row, texts[row], below))
    require(headers, f"{path} has no header row with the columns x and y.")
    rating, _, row, headings, rows = max(headers, key=lambda header: header[0])
    names = [header[1] for header in headers if header[0] == rating > 0]
    require(len(names) < 2, f"{path} has readings on several sheets ({', '.join(names)}). Keep one.")
    table = Table(str(path), row, headings, lambda kept: cells)
    if (first := next(iter(rows), None)) and not any(is_number(tidy(cell)) for cell in rows[first]):
        table.take_units(first, ["" if cell is None else tidy(cell) for cell in rows.pop(first)])
    cells = pd.DataFrame(list(rows.values()), list(rows), range(len(headings)), object)
    return table


def _sheets(path: Path, content: bytes) -> dict[str, dict[int, list[Any]]]:
    """The rows that hold anything, by their numbers."""
    import openpyxl

    try:
        values, sources = (openpyxl.load_workbook(io.BytesIO(content), data_only=only) for only in (True, False))
    except Exception as error:  # a damaged archive fails in zipfile, the XML parser or openpyxl
        raise PgdError(f"{path} is truncated or is not an .xlsx workbook. Save it again.") from error
    return {
        sheet.title: {
            number: [formula if value is None else value for value, formula in zip(*rows, strict=True)]
            for number, rows in enumerate(zip(sheet.values, sources[sheet.title].values, strict=True), 1)
            if any(cell is not None for cell in rows[1])
        }
        for sheet in values.worksheets
    }
