"""The tables of the paper's six samplers. All errors are of one draw."""

from collections.abc import Callable, Sequence
from typing import Any

from benchmarks.cells import PUBLISHED, Cells, error
from pgd.reporting.tables import Table


def papers_best(problem: str, task: str = "inverse") -> float:
    return PUBLISHED["benchmarks"][problem][task][1]


def pivot(name: str, down: Sequence[str], published: Callable[..., Any]) -> Table:
    """The error in each scored field, by sampler."""
    groups, rows = Cells.load(name).by(*down), []
    samplers = [sampler for (sampler,) in max(groups.values(), key=len).by("sampler")]
    for labels, group in groups.items():
        for field in group[0].scored:
            found = {cell.config["sampler"]: error(cell, field, draw=True) for cell in group}
            errors = (found.get(sampler, "diverged") for sampler in samplers)
            rows.append([*labels, field, group[0].config["steps"], *errors, published(*labels, field)])
    return Table("", [*down, "field", "steps", *samplers, "the paper's best"], sorted(rows, key=lambda row: row[:2]))


def main_table() -> Table:
    return pivot("main-table", ["problem", "task"], lambda problem, task, _: papers_best(problem, task))


def protocol_table() -> Table:
    return pivot("protocol", ["problem", "task"], lambda problem, task, _: papers_best(problem, task))
