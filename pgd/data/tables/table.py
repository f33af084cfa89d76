"""A table's headings and cells."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pgd.data.archives.conventions import text
from pgd.data.tables.headings import without_unit
from pgd.data.units import is_stated
from pgd.errors import require

MAX_BYTES = 400_000_000  # a table is read whole; ten years of six-hourly readings from 200 stations are 200 MB of text
MAX_ROWS = 20_000_000  # those ten years are 3 million rows
HEAD_LINES = 2000  # trades the time to find a header against the length of the preamble above it
Rating = Callable[[list[str]], int]  # how much a row's cells look like the header: zero for not at all


@dataclass
class Text:
    """Most tables are never split into `lines`, which takes as long as parsing them."""

    path: Path
    content: str
    rate: Rating
    decimal: str | None

    @cached_property
    def head(self) -> list[str]:
        """The lines among which a header is sought."""
        return self.content.split("\n", HEAD_LINES)[:HEAD_LINES]

    @cached_property
    def lines(self) -> list[str]:
        return self.content.split("\n")


@dataclass
class Table:
    """`load(text)` gives the cells by row number and column position. The columns in `text` stay as written.

    `attrs` holds what the file says of a column besides its heading, in the words of the CF conventions, and `roles`
    what follows from that. The readings of an `image` lie on a grid, which may well reach beyond the domain.
    """

    source: str
    header_row: int
    headings: list[str]
    load: Callable[[Collection[int]], pd.DataFrame]
    warnings: list[str] = field(default_factory=list)
    attrs: dict[int, Mapping[str, Any]] = field(default_factory=dict)
    roles: dict[int, str] = field(default_factory=dict)
    image: bool = False

    def unit(self, at: int) -> str:
        """As the column's attributes or its heading state it; empty if neither does."""
        stated = (text(self.attrs.get(at, {}), "units"), without_unit(self.headings[at])[1])
        return next(filter(is_stated, stated), "")

    def take_units(self, row: int, cells: list[str]) -> None:
        """From a row under the header. The first such row counts: loggers put `Avg` or the like in the second."""
        self.warn(f"row {row} holds no numbers, and was taken for units")
        if not self.attrs and len(cells) == len(self.headings):
            self.attrs = {at: {"units": re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell)} for at, cell in enumerate(cells)}

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)


def tidy(cell: object) -> str:
    """A cell as a label."""
    cell = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    return " ".join(cell.split()) if isinstance(cell, str) else str(cell).removesuffix(".0")


def labels(column: pd.Series | np.ndarray) -> pd.Categorical:
    """A column as labels, each of which is made only once. An empty cell has the empty label."""
    codes, values = pd.factorize(column)
    written = pd.Index(values).astype(str) if values.dtype.kind == "M" else values
    merged, names = pd.factorize(np.array([*map(tidy, written), ""], object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(names, object))


def combinations(*codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Numbers the distinct rows of these columns as they first appear. Gives each row's number, and the first rows."""
    number = np.zeros(len(codes[0]), np.int64)
    for column in codes:
        rank, distinct = pd.factorize(column, use_na_sentinel=False)
        number = pd.factorize(number * len(distinct) + rank)[0]
    return number, np.flatnonzero(np.diff(np.maximum.accumulate(number), prepend=-1))


def check_size(source: object, size: int = 0, rows: int = 0) -> None:
    require(size <= MAX_BYTES, f"{source} holds more than {MAX_BYTES // 10**6} MB, the limit for a table. Split it.")
    require(rows <= MAX_ROWS, f"{source} holds more than {MAX_ROWS:,} rows or values, which is the limit. Split it.")
