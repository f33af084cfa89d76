"""Rewrites the tables in `docs/` whose runs are at hand, and leaves the others. A table follows `<!-- NAME -->`."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import paper
from benchmarks.cells import PUBLISHED, Cells, error
from benchmarks.claims import claims_table
from benchmarks.common import stored
from pgd.reporting.tables import Estimate, Table, estimate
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
        for field in auto.fields_with("rel_l2"):
            draws = (error(cell, field, draw) for cell in (auto, gaussian) for draw in (True, False))
            rows.append([problem, noise, field, *draws, error(spline, field)])
    return Table(
        "", ["problem", "noise", "field", "draw", "mean", "gaussian, draw", "gaussian, mean", "interpolate"], rows
    )


def turbulence_table() -> Table:
    rows = []
    for (layout, noise), cells in sorted(Cells.load("turbulence").by("layout", "noise").items()):
        auto, off = (cells.one(sampler="auto", network=network) for network in (True, False))
        stride, draw, mean = int(layout.removeprefix("stride")), "rel_l2_draw/w0", "rel_l2/w0"
        own = [estimate(auto.metrics, draw), estimate(auto.metrics, mean), round(100 * auto.metrics["coverage90/w0"])]
        # Two draws lie half their distance from their mean, so their variance is twice this difference of squares.
        variance = 2 * (auto.metrics[draw] ** 2 - auto.metrics[mean] ** 2)
        own.append(round((variance / (auto.metrics[draw] ** 2 - variance)) ** 0.5, 2))
        others = [estimate(cell.metrics, draw) for cell in (off, cells.one(sampler="gaussian"))]
        gain = round(100 * (1 - auto.metrics[draw] / off.metrics[draw]))
        rows.append([stride, noise, *own, others[0], gain, others[1], PUBLISHED["turbulence"][stride][int(noise)]])
    drawn = ["network off, draw", "network's gain (%)", "gaussian, draw", "published, draw"]
    return Table("", ["stride", "noise", "draw", "mean", "coverage (%)", "spread / error", *drawn], rows)


TABLES: dict[str, Callable[[], Table]] = {
    "accuracy": accuracy_table,
    "species": species_table,
    "turbulence": turbulence_table,
    "preset": paper.preset_table,
    "convergence": paper.convergence_table,
    "main": paper.main_table,
    "noise": paper.noise_table,
    "longer": paper.longer_table,
    "claims": claims_table,
}


def rewritten(found: re.Match[str]) -> str:
    try:
        return f"<!-- {found[1]} -->\n{TABLES.get(found[1], partial(stored, found[1]))().markdown()}"
    except FileNotFoundError as absent:
        print(f"{found[1]} stays as it is: {absent}")
        return found[0]


if __name__ == "__main__":
    for page in sorted(Path("docs").glob("*.md")):
        write_whole(page, re.sub(r"<!-- (\w+) -->\n(?:\|.*\n)*", rewritten, page.read_text()))
