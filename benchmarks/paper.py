"""The tables and the plot of the paper's six samplers. All errors are of one draw."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.cells import PUBLISHED, Cells, error
from benchmarks.claims import change
from pgd.reporting.figures import to_bytes
from pgd.reporting.summary import Summary
from pgd.reporting.tables import Table, mean_of
from pgd.storage.files import write_whole

PUBLISHED_NOISES = [0, 0.005, 0.01, 0.02]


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


def noise_table() -> Table:
    def published(problem: str, noise: float, field: str) -> float:
        return PUBLISHED["reaction_diffusion"][problem][field][PUBLISHED_NOISES.index(noise)]

    return pivot("reaction-diffusion", ["problem", "noise"], published)


def preset_table() -> Table:
    rows = [
        [problem, error(cell, "a", draw=True), papers_best(problem)]
        for (problem,), (cell,) in Cells.load("paper-preset").by("problem").items()
    ]
    return Table("", ["inverse problem", "one draw", "the paper's best"], rows)


def longer_table() -> Table:
    """Each longer run against its cell of the two tables."""
    tables, rows = Cells(Cells.load("main-table") + Cells.load("reaction-diffusion")), []
    checks = Cells.load("longer").by("problem", "task", "noise", "sampler")
    for (problem, task, noise, sampler), (longer,) in checks.items():
        cell = tables.one(problem=problem, task=task, noise=noise, sampler=sampler)
        difference, direction = change([(longer, cell)])
        steps = f"{cell.config['steps']} to {longer.config['steps']}"
        errors = (mean_of(own.case_errors(draw=True), 100) for own in (cell, longer))
        verdict = {-1: "still falls", 0: "level", 1: "rises"}[direction]
        setting = f"{problem}, noise {noise:g}" if task == "joint" else f"{problem} {task}"
        rows.append([setting, sampler, steps, *errors, difference, verdict])
    return Table("", ["setting", "sampler", "steps", "before", "after", "change (%)", "verdict"], sorted(rows))


def convergence_table() -> Table:
    """Draws the plot too."""
    cells, rows = Cells.load("convergence"), []
    steps = sorted(count for (count,) in cells.where(guidance="step").by("steps"))
    figure = Figure((9, 3.6), layout="constrained")
    for axes, ((problem,), own) in zip(figure.subplots(1, 2), cells.by("problem").items(), strict=True):
        stepping = own.where(guidance="step")
        for number, ((sampler, network), group) in enumerate(stepping.by("sampler", "network").items()):
            errors = {cell.config["steps"]: error(cell, "a", draw=True) for cell in group}
            usual = network == stepping[0].config["network"]
            rows.append([problem, sampler if usual else f"{sampler}, network on", *map(errors.get, steps)])
            if usual:
                axes.plot(list(errors), list(map(_percent, group)), "osD^v<"[number] + "-", label=sampler)
        axes.axhline(papers_best(problem), color="grey", linestyle=":", label="the paper's best")
        axes.axhline(_percent(own.one(sampler="auto")), color="black", linestyle="--", linewidth=1, label="auto")
        ticks = [count for (count,) in stepping.by("steps")]
        axes.set(xscale="log", xticks=ticks, xticklabels=ticks, xlabel="steps", title=f"{problem} inverse")
        axes.set(ylabel="error of one draw (%)", ylim=0)
        axes.minorticks_off()
    axes.legend(fontsize=8, ncols=2)
    write_whole(Path("docs/images/error-against-steps.png"), to_bytes(figure))
    return Table("", ["problem", "sampler", *map(str, steps)], rows)


def _percent(cell: Summary) -> float:
    return mean_of(cell.case_errors(draw=True), 100).value
