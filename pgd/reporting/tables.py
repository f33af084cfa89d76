"""Tables, written so that users' text stays text."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pgd.storage.files import write_whole


@dataclass(frozen=True)
class Estimate:
    value: float
    standard_error: float | None = None

    def __str__(self) -> str:
        return f"{self.value:.3g}" + ("" if self.standard_error is None else f" ± {self.standard_error:.2g}")


def mean_of(values: list[float], factor: float = 1.0) -> Estimate:
    mean, n = sum(values) / len(values), len(values)
    error = (sum((value - mean) ** 2 for value in values) / (n * (n - 1))) ** 0.5 if n > 1 else None
    return Estimate(factor * mean, None if error is None else factor * error)


def estimate(metrics: Mapping[str, float], key: str, factor: float = 1.0) -> Estimate | None:
    if key not in metrics:
        return None
    error = metrics.get(f"stderr/{key}")
    return Estimate(factor * metrics[key], None if error is None else factor * error)


@dataclass
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def without_empty_columns(self) -> "Table":
        kept = [index for index in range(len(self.columns)) if any(row[index] is not None for row in self.rows)]
        return Table(self.title, [self.columns[i] for i in kept], [[row[i] for i in kept] for row in self.rows])

    def texts(self) -> list[list[str]]:
        return [
            ["" if cell is None else f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row]
            for row in self.rows
        ]

    def numeric(self) -> "Table":
        """With each standard error in a column of its own."""
        paired = [any(isinstance(row[index], Estimate) for row in self.rows) for index in range(len(self.columns))]

        def split(cell: Any, pair: bool) -> list[Any]:
            return [cell.value, cell.standard_error] if isinstance(cell, Estimate) else [cell, None][: 1 + pair]

        columns: list[str] = []
        for column, pair in zip(self.columns, paired, strict=True):
            columns += [column, f"{column} s.e."] if pair else [column]
        rows = [[part for pair in map(split, row, paired) for part in pair] for row in self.rows]
        return Table(self.title, columns, rows)

    def csv(self) -> str:
        table, buffer = self.numeric(), io.StringIO()
        csv.writer(buffer).writerows([not_a_formula(cell) for cell in row] for row in [table.columns, *table.rows])
        return buffer.getvalue()

    def markdown(self) -> str:
        header, *body = ([_not_markup(cell) for cell in row] for row in [self.columns, *self.texts()])
        return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *body])

    def terminal(self) -> str:
        rows = [self.columns, *self.texts()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def save(self, stem: Path) -> None:
        write_whole(stem.with_suffix(".csv"), self.csv())
        write_whole(stem.with_suffix(".md"), self.markdown())


def not_a_formula(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _not_markup(text: str) -> str:
    escaped = re.sub(r"([\\`*\[\]|~$]|(?<!\w)_|_(?!\w))", r"\\\1", " ".join(text.split()))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
