"""A table's headings and cells."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

Rating = Callable[[list[str]], int]
"""How much a row's cells look like the header: zero for not at all."""


@dataclass
class Text:
    path: Path
    lines: list[str]
    rate: Rating
    decimal: str | None


@dataclass
class Table:
    """`load(text)` gives the cells by row number and column position. The columns in `text` stay as written."""

    source: str
    header_row: int
    headings: list[str]
    load: Callable[[Collection[int]], pd.DataFrame]
    doubts: list[str] = field(default_factory=list)

    def doubt(self, message: str) -> None:
        if message not in self.doubts:
            self.doubts.append(message)


def tidy(cell: object) -> str:
    """A cell as a label."""
    return " ".join(cell.split()) if isinstance(cell, str) else str(cell).removesuffix(".0")
