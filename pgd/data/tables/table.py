"""A table's headings and cells."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pandas as pd

HEAD_LINES = 2000
Rating = Callable[[list[str]], int]
"""How much a row's cells look like the header: zero for not at all."""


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
    """`load(text)` gives the cells by row number and column position. The columns in `text` stay as written."""

    source: str
    header_row: int
    headings: list[str]
    load: Callable[[Collection[int]], pd.DataFrame]
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)


def tidy(cell: object) -> str:
    """A cell as a label."""
    return " ".join(cell.split()) if isinstance(cell, str) else str(cell).removesuffix(".0")
