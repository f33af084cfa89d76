"""The cells of a table as people save it: text in any common encoding and separator, or a workbook."""

import codecs
import csv
import io
import re
from collections.abc import Callable
from pathlib import Path

from pgd.errors import PgdError, require
from pgd.storage.files import existing_file

Cell = str | float
Rows = list[tuple[int, list[Cell]]]
"""Rows that hold anything, with their numbers in the file."""

MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
"""For bytes that are not UTF-8. Windows code pages share digits and separators, so only a label can be misspelt."""
MISSING = {
    "",
    "nan",
    "na",
    "n/a",
    "#n/a",
    "#nv",
    "#div/0!",
    "#value!",
    "#num!",
    "#ref!",
    "null",
    "none",
    "-",
    "--",
    "–",
    "—",
    "?",
    "missing",
}
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def read_table(path: Path, is_header: Callable[[list[Cell]], bool], encoding: str | None = None) -> Rows:
    """The header and the rows below it. The separator, or the sheet, is the one in which a header is found."""
    content = existing_file(path, "sensor table").read_bytes()
    require(not content.startswith(b"\xd0\xcf\x11\xe0"), f"{path} is an old Excel file. Save it as .xlsx or .csv.")
    workbook = content.startswith(b"PK\x03\x04")
    found = {}
    for name, rows in (_sheets(path, content) if workbook else _splits(path, _decode(path, content, encoding))).items():
        rows = [(number, cells) for number, cells in rows if any(cell != "" for cell in cells)]
        start = next((index for index, (_, cells) in enumerate(rows) if is_header(cells)), None)
        if start is not None:
            found[name] = rows[start:]
    require(
        found,
        f"{path} has no header row with the columns x and y. Expected x,y,field,value, or x,y and one column a field.",
    )
    require(len(found) == 1 or not workbook, f"{path} has readings on several sheets ({', '.join(found)}). Keep one.")
    return next(iter(found.values()))


def _decode(path: Path, content: bytes, encoding: str | None) -> str:
    marked = [name for mark, name in MARKS if content.startswith(mark)]
    if not marked and 4 * content[:400].count(0) > len(content[:400]):
        marked = ["utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"]
    name = encoding or next(iter(marked), None)
    try:
        text = content.decode(name) if name else content.decode(errors="surrogateescape").translate(WESTERN)
    except (UnicodeError, LookupError) as error:
        raise PgdError(f"{path} is truncated or is not text in {name}. Save it as UTF-8, or set --encoding.") from error
    return text.replace("\ufeff", "").rstrip("\x1a")


def _splits(path: Path, text: str) -> dict[str, Rows]:
    splits: dict[str, Rows] = {}
    for separator in "\t;,| ":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
        try:
            splits[separator] = [(reader.line_num, [" ".join(cell.split()) for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise PgdError(f"{path}, row {reader.line_num}: {error}. Check its quotation marks.") from error
    return splits


def _sheets(path: Path, content: bytes) -> dict[str, Rows]:
    import openpyxl

    def cell(value: object, source: object) -> Cell:
        value = source if value is None else value  # a formula that was never calculated is not an empty cell
        return float(value) if type(value) in (int, float) else str("" if value is None else value).strip()  # type: ignore[arg-type]

    try:
        values, sources = (openpyxl.load_workbook(io.BytesIO(content), data_only=only) for only in (True, False))
    except Exception as error:  # a damaged archive fails in zipfile, the XML parser or openpyxl
        raise PgdError(f"{path} is truncated or is not an .xlsx workbook. Save it again.") from error
    return {
        sheet.title: [
            (number, list(map(cell, *rows)))
            for number, rows in enumerate(zip(sheet.values, sources[sheet.title].values, strict=True), 1)
        ]
        for sheet in values.worksheets
    }


class Numbers:
    """Reads the numbers of one table, whose decimal mark is settled by all of them together."""

    def __init__(self, path: Path, cells: list[tuple[int, Cell]], decimal: str | None = None) -> None:
        self.path = path
        texts = [(row, _tidy(cell)) for row, cell in cells if isinstance(cell, str)]
        marked = [
            (row, text, max(",.", key=text.rfind))
            for row, text in texts
            if re.fullmatch(r"[-+\deE]*[.,][-+\d.,eE]+", text)
        ]
        clear = {mark: (row, text) for row, text, mark in reversed(marked) if not _grouped(text, mark)}
        if decimal is None and len(clear) == 2:
            (row, text), (other_row, other) = sorted(clear.values())
            raise PgdError(
                f"{path} mixes decimal marks: {text!r} in row {row} and {other!r} in row {other_row}. Use one."
            )
        self.mark = decimal or next(iter(clear), ".")
        for row, text, mark in marked:
            require(
                decimal or mark == self.mark or not _grouped(text, mark),
                f"{path}, row {row}: in {text!r}, {mark!r} may mark decimals or thousands. Pass --decimal , "
                "or --decimal .",
            )

    def read(self, cell: Cell, row: int, column: str) -> float | None:
        """None for a missing value."""
        if not isinstance(cell, str):
            return cell
        text, other = _tidy(cell), "," if self.mark == "." else "."
        if text.lower() in MISSING:
            return None
        if _grouped(text.partition(self.mark)[0], other):
            text = text.replace(other, "")
        plain = text.replace(self.mark, ".")
        valid = other not in text and NUMBER.fullmatch(plain) and abs(float(plain)) < 1e30
        require(valid, f"{self.path}, row {row}: {column} is {cell[:40]!r}, which is not a finite number.")
        return float(plain)


def _tidy(text: str) -> str:
    return re.sub(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}\b)", "", text.replace("−", "-").lstrip("'"))


def _grouped(text: str, mark: str) -> bool:
    return re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+", text) is not None
