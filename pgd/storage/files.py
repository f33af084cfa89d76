"""Files that appear whole or not at all, and the version check of every format."""

import hashlib
import os
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from pgd.errors import PgdError, require

WATCHERS: list[Callable[[Path, Path], bool]] = []
"""The run folders that are being written. Each hears of a file before it appears, and says whether it lies there."""
_WAITING: list[dict[Path, Path]] = []  # for each open `together`, the scratch file of each path


def announce(path: Path, content: Path) -> None:
    """The file `content` is about to become `path`, or is `path` itself if a library has just written that."""
    for watch in reversed(WATCHERS):
        if watch(path, content):
            return


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block has ended without error, or once `together` has."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.pgd-tmp")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if _WAITING:
            _WAITING[-1][path] = scratch
        else:
            announce(path, scratch)
            scratch.replace(path)
    except BaseException:
        scratch.unlink(missing_ok=True)
        raise


@contextmanager
def together(clear: Callable[[Collection[Path]], object]) -> Iterator[None]:
    """The files of the block all appear when it ends, or none does. `clear(paths)` removes what they outdate."""
    waiting: dict[Path, Path] = {}

    def swap() -> None:
        clear(waiting)
        for path, scratch in waiting.items():
            if scratch.exists():
                scratch.replace(path)

    try:
        _WAITING.append(waiting)
        try:
            yield
        finally:
            _WAITING.pop()
        for path, scratch in waiting.items():
            announce(path, scratch)
        try:
            swap()
        except (KeyboardInterrupt, SystemExit):  # stopping halfway would mix two runs
            swap()
            raise
    finally:
        for scratch in waiting.values():
            scratch.unlink(missing_ok=True)


def write_whole(path: Path, content: str | bytes) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def existing_file(path: str | Path, what: str) -> Path:
    require(Path(path).is_file(), f"The {what} {path} does not exist or is not a file. Check the path.")
    return Path(path)


def check_version(path: Path, version: int, supported: int) -> None:
    if not version <= supported:
        raise PgdError(f"{path} has format_version {version}, and this pgd reads up to {supported}. Upgrade pgd.")


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def natural_order(name: str) -> list[str | int]:
    """A key that sorts `case_2` before `case_10`."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name))]
