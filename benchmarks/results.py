"""Rewrites the tables in `docs/` whose runs are at hand, and leaves the others. A table follows `<!-- NAME -->`."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import paper
from benchmarks.cells import PUBLISHED, Cells, error
from benchmarks.claims import claims_table
from benchmarks.common import stored
from pgd.reporting.tables import Estimate, Table
from pgd.storage.files import write_whole


def accuracy_table() -> Table:
    exact, rows = {(row[0], row[1]): Estimate(*row[2:4]) for row in stored("exact").rows}, []
    for (problem, task), cells in Cells.load("accuracy").by("problem", "task").items():
        if task != "joint":
            auto, gaussian, spline = (cells.one(sampler=name) for name in ("auto", "gaussian", "interpolate"))
            (field,) = auto.scored
            means = (error(cell, field) for cell in (auto, gaussian, spline))
            published = " / ".join(map(str, PUBLISHED["benchmarks"][problem][task]))
            rows.append([f"{problem} {task}", error(auto, field, True), *means, exact.get((problem, task)), published])
    return Table("", ["task", "draw", "mean", "gaussian, mean", "interpolate", "exact, mean", "published, draw"], rows)


def species_table() -> Table:
    rows = []
    for (problem, noise), cells in Cells.load("accuracy").where(task="joint").by("problem", "noise").items():
        auto, gaussian, spline = (cells.one(sampler=name) for name in ("auto", "gaussian", "interpolate"))
        for field in ("Du", "u", "u0"):
            draws = (error(cell, field, draw) for cell in (auto, gaussian) for draw in (True, False))
            rows.append([problem, noise, field, *draws, error(spline, field)])
    return Table(
        "", ["problem", "noise", "field", "draw", "mean", "gaussian, draw", "gaussian, mean", "interpolate"], rows
    )


TABLES: dict[str, Callable[[], Table]] = {
    "accuracy": accuracy_table,
    "species": species_table,
    "protocol": paper.protocol_table,
    "main": paper.main_table,
    "claims": claims_table,
}


def rewritten(found: re.Match[str]) -> str:
    try:
        return f"<!-- {found[1]} -->\n{TABLES.get(found[1], partial(stored, found[1]))().markdown()}"
    except FileNotFoundError as absent:
        print(f"{found[1]} stays as it is: {absent}")
        return found[0]


if __name__ == "__main__":
    for page in sorted(Path("docs").rglob("*.md")):
        write_whole(page, re.sub(r"<!-- (\w+) -->\n(?:\|.*\n)*", rewritten, page.read_text()))
