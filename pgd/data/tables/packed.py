"""Compressed files. They are unpacked in pieces, so that a small file cannot fill the memory."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any

from pgd.data.tables.table import check_size
from pgd.errors import PgdError, listed, require

STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
ZIP = b"PK\x03\x04"
ZSTD = b"\x28\xb5\x2f\xfd"
LAYERS = 3  # enough for a .tar.gz in a zip file; the bound stops an archive that holds itself
PIECE = 1 << 24  # bytes unpacked between two checks of the size
DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


def unpack(path: Path, content: bytes) -> bytes:
    """What the file holds, or its content as it is if it is not compressed. A workbook stays whole."""
    try:
        for _ in range(LAYERS):
            stream = _open(path, content)
            if stream is None:
                break
            unpacked = io.BytesIO()
            while unpacked.write(stream.read(PIECE)):  # check_size bounds it
                check_size(f"{path}, unpacked,", unpacked.tell())
            content = unpacked.getvalue()
    except DAMAGE as error:
        raise PgdError(f"{path} is truncated, damaged or locked, and cannot be unpacked. Copy it again.") from error
    return content


def _open(path: Path, content: bytes) -> IO[bytes] | None:
    file = io.BytesIO(content)
    for mark, opener in STREAMS.items():
        if content.startswith(mark):
            return opener(file)
    if content.startswith(ZSTD):
        import pyarrow

        return pyarrow.input_stream(pyarrow.py_buffer(content), compression="zstd")
    if content.startswith(ZIP):
        archive = zipfile.ZipFile(file)
        check_size(f"{path}, unpacked,", sum(member.file_size for member in archive.infolist()))
        names = [member.filename for member in archive.infolist() if not member.is_dir()]
        require("content.xml" not in names, f"{path} is an OpenDocument file. Save it as .xlsx or .csv.")
        return None if "[Content_Types].xml" in names else archive.open(_only_table(path, names))
    if content[257:262] == b"ustar" and b"\0" in content[:257]:
        tape = tarfile.TarFile(fileobj=file)
        return tape.extractfile(_only_table(path, [member.name for member in tape if member.isfile()]))
    return None


def _only_table(path: Path, names: list[str]) -> str:
    """Hidden files, which macOS adds, and a README or a licence do not count."""
    beside = (".", "readme", "licen")
    tables = [name for name in names if not PurePosixPath(name).name.lower().startswith(beside)]
    require(len(tables) == 1, f"{path} must hold one table, and holds {listed(tables) or 'none'}. Unpack it.")
    return tables[0]
