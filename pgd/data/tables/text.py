"""Text in any common encoding."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

from pgd.data.tables.table import check_size
from pgd.errors import PgdError, require, warn

MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}
HEAD_BYTES = 2000  # enough to tell text from binary by its share of control characters
CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")  # one random byte in ten is such, and text has next to none
WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
"""For bytes that are not UTF-8. Windows code pages share digits and separators, so only a label can be misspelt."""


def decode(path: Path, content: bytes, encoding: str | None) -> str:
    """With every line ending in a line feed."""
    marked = [name for name, marks in MARKS.items() if content.startswith(marks)]
    head = content[:HEAD_BYTES]
    if not marked and 4 * head.count(0) > len(head):
        marked = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    name = encoding or next(iter(marked), None)
    with suppress(LookupError):
        start = head.decode(name or "latin-1", "replace").rstrip("\x1a\0" if len(content) <= HEAD_BYTES else "")
        require(
            len(CONTROL.findall(start)) <= len(start) // 50,
            f"{path} is a binary file of a kind that pgd does not read. Save it as CSV, Parquet or netCDF.",
        )
    try:
        text = content.decode(name or "utf-8", "strict" if name else "surrogateescape")
    except (UnicodeError, LookupError) as error:
        raise PgdError(f"{path} is truncated or is not text in {name}. Save it as UTF-8, or set --encoding.") from error
    require("\0" not in text.rstrip("\0"), f"{path} is damaged or is not a table: it holds bytes that are not text.")
    if not text.isascii():
        text, undecided = text.translate(WESTERN).replace("\ufeff", ""), text.replace("\ufeff", "")
        if text != undecided:
            warn(f"{path} is not UTF-8, and was read as Windows-1252. If labels come out misspelt, set --encoding.")
    text = text.rstrip("\x1a\0")
    check_size(path, rows=max(text.count("\n"), text.count("\r")))
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
