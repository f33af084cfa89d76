"""Text in any common encoding."""

import codecs
from pathlib import Path

from pgd.errors import PgdError, require, warn

MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
"""For bytes that are not UTF-8. Windows code pages share digits and separators, so only a label can be misspelt."""


def decode(path: Path, content: bytes, encoding: str | None) -> str:
    """With every line ending in a line feed."""
    marked = [name for mark, name in MARKS if content.startswith(mark)]
    if not marked and 4 * content[:400].count(0) > len(content[:400]):
        marked = ["utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"]
    name = encoding or next(iter(marked), None)
    try:
        text = content.decode(name or "utf-8", "strict" if name else "surrogateescape")
    except (UnicodeError, LookupError) as error:
        raise PgdError(f"{path} is truncated or is not text in {name}. Save it as UTF-8, or set --encoding.") from error
    if not text.isascii():
        text, undecided = text.translate(WESTERN).replace("\ufeff", ""), text.replace("\ufeff", "")
        if text != undecided:
            warn(f"{path} is not UTF-8, and was read as Windows-1252. If labels come out misspelt, set --encoding.")
    require("\0" not in text.rstrip("\0"), f"{path} is damaged or is not a table: it holds bytes that are not text.")
    text = text.rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
