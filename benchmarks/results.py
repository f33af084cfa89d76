"""Writes `docs/results.md` and its plot from the output of the comparisons and benchmarks."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2

from benchmarks.cells import Cells
from benchmarks.claims import claims_table
from benchmarks.common import stored
from pgd.reporting.figures import error_against_time, to_bytes
from pgd.reporting.prediction import time_point
from pgd.reporting.summary import Summary, mean_of
from pgd.reporting.tables import Estimate, Table, estimate
from pgd.storage.files import write_whole
from pgd.storage.presets import read_yaml

HERE = Path(__file__).parent
PUBLISHED = read_yaml(HERE / "published.yaml")
NOISES = [0.0, 0.005, 0.01, 0.02]


def error(cell: Summary, field: str, draw: bool = False) -> Estimate | None:
    return estimate(cell.metrics, cell.error_key(field, draw), 100)


def benchmark_table(accuracy: Cells) -> Table:
    exact = {(row[0], row[1]): [Estimate(*row[4:]), Estimate(*row[2:4])] for row in stored("exact").rows}
    rows = []
    for (problem, task), cells in accuracy.by("problem", "task").items():
        if task != "joint":
            auto, gaussian, spline = (cells.one(sampler=name) for name in ("auto", "gaussian", "interpolate"))
            (field,) = auto.scored
            errors = [error(cell, field, draw) for cell in (auto, gaussian) for draw in (True, False)]
            published = " / ".join(map(str, PUBLISHED["benchmarks"][problem][task]))
            rows.append(
                [f"{problem} {task}", *errors, error(spline, field), *exact.get((problem, task), [None] * 2), published]
            )
    columns = [f"{name}, {kind}" for name in ("auto", "gaussian", "exact") for kind in ("draw", "mean")]
    return Table("", ["task", *columns[:4], "interpolate", *columns[4:], "published, draw"], rows)


def reaction_diffusion_table(accuracy: Cells) -> Table:
    rows = []
    for (problem, noise), cells in accuracy.where(task="joint").by("problem", "noise").items():
        auto, gaussian, spline = (cells.one(sampler=name) for name in ("auto", "gaussian", "interpolate"))
        for field in auto.scored:
            errors = [error(auto, field, draw=True), *(error(cell, field) for cell in (auto, gaussian, spline))]
            ratio = auto.metrics[f"rel_l2/{field}"] / gaussian.metrics[f"rel_l2/{field}"]
            published = PUBLISHED["reaction_diffusion"][problem][field][NOISES.index(noise)]
            rows.append([problem, noise, field, *errors, f"{ratio:.2f}", published])
    columns = ["auto, draw", "auto, mean", "gaussian, mean", "interpolate", "auto / gaussian", "published, draw"]
    return Table("", ["problem", "noise", "field", *columns], rows)


def calibration_table(accuracy: Cells) -> Table:
    def listed(cell: Summary, kind: str, factor: float, layout: str) -> str | None:
        items = ((key.partition("/"), value) for key, value in cell.metrics.items())
        return (
            ", ".join(f"{field} {factor * value:{layout}}" for (name, _, field), value in items if name == kind) or None
        )

    rows = [
        [
            " ".join(str(cell.config[key]) for key in ("problem", "task", "noise") if cell.config[key]),
            cell.config["draws"],
            listed(cell, "coverage90", 100, ".1f"),
            f"{100 * max(value for key, value in cell.metrics.items() if key.startswith('stderr/coverage')):.1f}",
            ", ".join(f"{field} {cell.metrics[f'crps/{field}']:.2g}" for field in cell.scored),
            listed(cell, "brier", 1, ".4f"),
            f"{cell.metrics['residual_relative']:.1g}",
        ]
        for cell in accuracy.where(sampler="auto")
    ]
    return Table("", ["task", "draws", "coverage (%)", "largest s.e.", "CRPS", "Brier", "relative residual"], rows)


def robustness_table(cells: Cells) -> Table:
    def mean_error(cell: Summary, fields: list[str]) -> Estimate:
        return mean_of(replace(cell, scored=fields).case_errors(draw=False), 100)

    def lowest_coverage(cell: Summary) -> str:
        return f"{100 * min(value for key, value in cell.metrics.items() if key.startswith('coverage90/')):.0f}"

    rows: list[list[Any]] = []
    for (problem, task), group in cells.by("problem", "task").items():
        if len(group.by("observed")) == 1:  # the joint runs that fill the last column
            continue
        settings = [group.where(noise=0, layout="random", observed=count) for count in (50, 500, 2000)]
        settings += [group.where(layout="lines"), Cells(cell for cell in group if cell.config["noise"])]
        settings.append(Cells() if task == "joint" else cells.where(problem=problem, task="joint"))
        label, fields = f"{problem} {task}", group[0].scored
        for sampler in ("auto", "gaussian"):
            errors = [mean_error(chosen.one(sampler=sampler), fields) if chosen else None for chosen in settings]
            rows.append([label, sampler, *errors])
        coverages = [lowest_coverage(chosen.one(sampler="auto")) if chosen else None for chosen in settings]
        rows.append([label, "auto's coverage", *coverages])
    return Table("", ["task", "", "50 readings", "500", "2,000", "500 on lines", "with noise", "both sides"], rows)


def pivot(name: str, down: Sequence[str], across: Sequence[str], draw: bool = True, key: str | None = None) -> Table:
    """The error of each scored field, or the metric `key`."""
    cells, rows = Cells.load(name), []
    columns = list(max(cells.by(*down).values(), key=len).by(*across))
    for labels, group in cells.by(*down).items():
        found = group.by(*across)
        for field in group[0].scored:
            values: list[Any] = [
                (estimate(found[column][0].metrics, key) if key else error(found[column][0], field, draw))
                if column in found
                else "diverged"
                for column in columns
            ]
            rows.append([*labels, field, *values])
    return Table(
        "",
        [
            *down,
            "field",
            *(
                " / ".join(f"{part:g}" if isinstance(part, float) else str(part) for part in column)
                for column in columns
            ),
        ],
        rows,
    )


def main() -> None:
    accuracy = Cells.load("accuracy")
    tables = {
        "benchmarks": benchmark_table(accuracy),
        "species": reaction_diffusion_table(accuracy),
        "calibration": calibration_table(accuracy),
        "robustness": robustness_table(Cells.load("robustness")),
        "claims": claims_table(),
        "main": pivot("main-table", ["problem", "task"], ["sampler"]),
        "noise": pivot("reaction-diffusion", ["problem", "noise"], ["sampler"]),
        "tempering": pivot("tempering", ["problem", "task", "sampler"], ["tempering"]),
        "particle_error": pivot("particles", ["sampler"], ["particles"]),
        "particle_ess": pivot("particles", ["sampler"], ["particles"], key="ess_mean"),
        "equal": pivot("equal-compute", ["task"], ["sampler", "particles", "steps", "draws"], draw=False),
        "quick": pivot("quick", ["task"], ["sampler"]),
        **{name: stored(name) for name in ("solve", "step", "solvers", "growth")},
    }
    template = jinja2.Template((HERE / "results.md.j2").read_text(), undefined=jinja2.StrictUndefined)
    coverage = accuracy.one(problem="darcy", task="forward", sampler="gaussian").metrics["coverage90/u"]
    texts = {name: table.markdown().strip() for name, table in tables.items()}
    write_whole(Path("docs/results.md"), template.render(texts, gaussian_coverage=round(100 * coverage)) + "\n")
    series = {
        name: [time_point(cell, draw=True) for cell in cells]
        for (name,), cells in Cells.load("speed").by("sampler").items()
    }
    write_whole(
        Path("docs/images/error-against-time.png"), to_bytes(error_against_time(series, "darcy forward: one draw"))
    )


if __name__ == "__main__":
    main()
