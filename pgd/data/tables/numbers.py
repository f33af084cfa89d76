"""The numbers that pandas leaves as text: decimal commas, grouped thousands, and Fortran's exponents."""

import re
import unicodedata
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from pgd.data.tables.table import Table
from pgd.errors import PgdError

MISSING = frozenset(
    ["", "nan", "-nan", "na", "n/a", "<na>", "null", "none", "missing", "-", "--", "---", "–", "—", "?"]
    + ["#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!"]
)
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return NUMBER.fullmatch(re.sub(r"[.,](?=.*[.,])", "", _plain(cell.strip())).replace(",", ".")) is not None


def read_numbers(
    table: Table, cells: pd.DataFrame, names: dict[int, str], decimal: str | None, words: Collection[str] = ()
) -> dict[int, np.ndarray]:
    """The columns in `names` as floats, with NaN for what is missing or is one of `words`."""
    unread = [column for column in names if cells[column].dtype.kind not in "iuf"]
    if decimal == "," or any(cells[column].astype(str).str.contains(",").any() for column in unread):
        # The decimal mark is settled by all the numbers together, as they are written.
        cells, unread = table.load(range(len(table.headings))).loc[cells.index], list(names)
    mark = _decimal_mark(table.source, (item for column in unread for item in cells[column].items()), decimal)
    numbers = {}
    for column, name in names.items():
        if column in unread:
            where = f"{table.source}, row {{}}: {name.replace('{', '{{').replace('}', '}}')}"
            values = [_read(row, cell, mark, words, where) for row, cell in cells[column].items()]
            numbers[column] = np.array(values, float)
        else:
            numbers[column] = cells[column].to_numpy(float, na_value=np.nan)
        for at in np.flatnonzero(np.isinf(numbers[column]))[:1]:
            row, value = cells.index[at], numbers[column][at]
            raise PgdError(f"{table.source}, row {row}: {name} is '{value}', which is not a finite number.")
    return numbers


def _decimal_mark(source: str, cells: Iterable[tuple[int, object]], decimal: str | None) -> str:
    texts = ((row, _plain(cell.strip())) for row, cell in cells if isinstance(cell, str))
    numeric = re.compile(r"[-+\deE]*[.,][-+\d.,eE]+")
    marked = [(row, text, max(",.", key=text.rfind)) for row, text in texts if numeric.fullmatch(text)]
    clear = {mark: (row, text) for row, text, mark in sorted(marked, reverse=True) if not _grouped(text, mark)}
    if decimal is None and len(clear) == 2:
        (row, text), (other_row, other) = sorted(clear.values())
        raise PgdError(
            f"{source} mixes decimal marks: {text!r} in row {row} and {other!r} in row {other_row}. Use one."
        )
    chosen = decimal or next(iter(clear), ".")
    for row, text, mark in marked:
        if not decimal and mark != chosen and _grouped(text, mark):
            raise PgdError(
                f"{source}, row {row}: in {text!r}, {mark!r} may mark decimals or thousands. Pass --decimal , "
                "or --decimal ."
            )
    return chosen


def _read(row: int, cell: object, mark: str, words: Collection[str], where: str) -> float:
    if isinstance(cell, int | float | np.number) and not isinstance(cell, bool | complex):
        return float(cell)
    text, other = _plain(str(cell).strip()), "," if mark == "." else "."
    if text.lower() in MISSING or text.lower() in words:
        return np.nan
    if _grouped(text.partition(mark)[0], other):
        text = text.replace(other, "")
    plain = text.replace(mark, ".")
    if other in text or not NUMBER.fullmatch(plain):
        raise PgdError(f"{where.format(row)} is {str(cell).strip()[:40]!r}, which is not a finite number.")
    return float(plain)


def _plain(text: str) -> str:
    if not text.isascii():  # digits of full width, but no raised ones: 10² is not 102
        text = re.sub("[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
    text = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d+$)", "e", text.replace("−", "-").lstrip("'"))
    return re.sub(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}\b)", "", text)


def _grouped(text: str, mark: str) -> bool:
    return re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+", text) is not None
