"""Rewrites the tables in `docs/` whose runs are at hand, and leaves the others. A table follows `<!-- NAME -->`."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.cells import Cells
from benchmarks.claims import claims_table
from benchmarks.common import stored
from pgd.reporting.figures import to_bytes
from pgd.reporting.summary import Summary
from pgd.reporting.tables import Estimate, Table, estimate
from pgd.storage.files import write_whole
from pgd.storage.presets import read_yaml

PUBLISHED = read_yaml(Path(__file__).parent / "published.yaml")


def error(cell: Summary, field: str, draw: bool = False) -> Estimate | None:
    return estimate(cell.metrics, cell.error_key(field, draw), 100)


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


def pivot(name: str, down: Sequence[str], published: Callable[..., Any]) -> Table:
    """One draw's error in each scored field, by sampler."""
    cells, rows = Cells.load(name), []
    samplers = [sampler for (sampler,) in max(cells.by(*down).values(), key=len).by("sampler")]
    for labels, group in cells.by(*down).items():
        for field in group[0].scored:
            found = {cell.config["sampler"]: error(cell, field, draw=True) for cell in group}
            rows.append(
                [*labels, field, *(found.get(sampler, "diverged") for sampler in samplers), published(*labels, field)]
            )
    return Table("", [*down, "field", *samplers, "the paper's best"], rows)


def convergence_table() -> Table:
    """Draws the plot too."""
    cells, rows = Cells.load("convergence"), []
    steps = sorted(count for (count,) in cells.by("steps"))
    figure = Figure((9, 3.4), layout="constrained")
    for axes, ((problem,), own) in zip(figure.subplots(1, 2), cells.by("problem").items(), strict=True):
        for number, ((sampler,), group) in enumerate(own.by("sampler").items()):
            errors: dict[int, Any] = {cell.config["steps"]: error(cell, "a", draw=True) for cell in group}
            axes.plot(list(errors), [value.value for value in errors.values()], "osD^v<"[number] + "-", label=sampler)
            rows.append([problem, sampler, *map(errors.get, steps)])
        axes.axhline(
            PUBLISHED["benchmarks"][problem]["inverse"][1], color="grey", linestyle=":", label="the paper's best"
        )
        axes.set(
            xscale="log",
            xticks=steps,
            xticklabels=steps,
            xlabel="steps",
            ylabel="error of one draw (%)",
            ylim=0,
            title=f"{problem} inverse",
        )
    axes.legend(fontsize=8, frameon=False, ncols=2)
    write_whole(Path("docs/images/error-against-steps.png"), to_bytes(figure))
    return Table("", ["problem", "sampler", *map(str, steps)], rows)


def default_table() -> Table:
    rows = [
        [cell.config["problem"], error(cell, "a", True), PUBLISHED["benchmarks"][cell.config["problem"]]["inverse"][1]]
        for cell in Cells.load("paper-preset")
    ]
    return Table("", ["inverse problem", "one draw", "the paper's best"], rows)


TABLES: dict[str, Callable[[], Table]] = {
    "accuracy": accuracy_table,
    "species": species_table,
    "turbulence": turbulence_table,
    "claims": claims_table,
    "convergence": convergence_table,
    "preset": default_table,
    "main": partial(
        pivot, "main-table", ["problem", "task"], lambda problem, task, _: PUBLISHED["benchmarks"][problem][task][1]
    ),
    "noise": partial(
        pivot,
        "reaction-diffusion",
        ["problem", "noise"],
        lambda problem, noise, field: PUBLISHED["reaction_diffusion"][problem][field][
            [0, 0.005, 0.01, 0.02].index(noise)
        ],
    ),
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
