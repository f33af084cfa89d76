"""The tables, the page and the W&B summary run of a comparison."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pgd.errors import counted, listed
from pgd.reporting.figures import error_against_time, ess_curves, to_bytes
from pgd.reporting.page import Page
from pgd.reporting.prediction import CAPTION, score_table, time_point, wandb_galleries, wandb_table
from pgd.reporting.summary import Summary
from pgd.reporting.tables import Estimate, Table, mean_of
from pgd.reporting.tracking import inside_the_run

CLEAR_LEAD = 2  # standard errors of the paired difference; the usual bar, of about 95 %


@dataclass
class Cell:
    summary: Summary
    variant: str
    panels: dict[str, bytes]

    @property
    def method(self) -> str:
        return f"{self.summary.config['sampler']} {self.variant}".strip()

    @property
    def label(self) -> str:
        return cell_label(self.summary.config, self.variant)


def case_label(config: dict[str, Any]) -> str:
    """What the methods that are compared have in common."""
    noise = f"noise {config['noise']:g}" if isinstance(config.get("noise"), float) and config["noise"] else ""
    return " ".join(str(part) for part in (config.get("problem"), config.get("task"), noise) if part)


def cell_label(config: dict[str, Any], variant: str) -> str:
    return f"{case_label(config)} {config.get('sampler', 'auto')} {variant}".strip()


def results_table(cells: list[Cell]) -> Table:
    return score_table([[(cell.summary, cell.variant) for cell in group] for group in _groups(cells).values()])


def write_comparison(
    folder: Path, name: str, cells: list[Cell], failures: list[str], config: dict[str, Any]
) -> dict[str, dict[str, bytes]]:
    """Returns the charts, which W&B shows too."""
    results_table(cells).save(folder / "results")
    tables, timing, ess = [], {}, {}
    for label, group in _groups(cells).items():
        table = results_table(group)
        tables.append(Table(label, table.columns[3:], [row[3:] for row in table.rows]))  # the title has the first three
        tables.append(_differences_table(label, group))
        series = defaultdict(list)
        for cell in group:
            series[cell.summary.config["sampler"]].append(time_point(cell.summary, draw=True))
        timing[label] = to_bytes(error_against_time(series, f"{label}: one draw"))
        if curves := {cell.method: cell.summary.ess_curve for cell in group if cell.summary.weighted}:
            ess[label] = to_bytes(ess_curves(curves, label))
    same = "Within a problem, task and noise level, all get the same cases, readings and noise."
    notes = [f"{counted(len(cells), 'cell')}. {same}", "Scores are means over cases, ± standard error."]
    verdict = " ".join(_verdict(label, group) for label, group in _groups(cells).items())
    priors = {f"prior {cell.summary.config['prior']}": cell.summary.config["prior_sha256"] for cell in cells}
    plots = {"Error against time": list(timing.values()), "Effective sample size": list(ess.values())}
    title, settings = f"Comparison: {name}", {**config, **priors}
    page = Page(title, failures + _warnings(cells), _panels(cells), verdict, tables, plots, notes, settings)
    page.caption, page.tables_first = CAPTION, True
    page.save(folder / "report.html")
    return {"error_against_time": timing, "ess_curves": ess}


def log_comparison(cells: list[Cell], charts: dict[str, dict[str, bytes]], wandb: Any, run: Any) -> None:
    media = {"results": wandb_table(wandb, run, "results", results_table(cells))}
    for label, group in _groups(cells).items():
        errors = [[cell.method, time_point(cell.summary, draw=True)[1]] for cell in group]
        bars = wandb.Table(["method", "error"], errors)
        chart = media[f"bars/{label}"] = wandb.plot.bar(bars, "method", "error", title=f"{label}: error of one draw")
        chart.table = inside_the_run(run, chart.table, f"bars/{label}_table")
    for key, pictures in {"panels": _panels(cells), **charts}.items():
        media |= wandb_galleries(wandb, key, pictures)
    run.log(media)


def _behind(group: list[Cell]) -> tuple[Cell, list[tuple[Cell, Estimate | None]]]:
    """The cell with the lowest error of the mean, and how far each other one trails it, in percent.

    Cases differ far more than samplers do, so the differences are taken case by case.
    """
    best, *others = sorted(group, key=lambda cell: time_point(cell.summary)[1])
    lowest, gaps = _errors_by_case(best), []
    for cell in others:
        differences = [error - lowest[case] for case, error in _errors_by_case(cell).items() if case in lowest]
        gaps.append((cell, mean_of(differences, 100) if differences else None))
    return best, gaps


def _errors_by_case(cell: Cell) -> dict[tuple[str, str], float]:
    """Empty if some case has no error, as the others could not be told apart."""
    errors, summary = cell.summary.case_errors(draw=False), cell.summary
    cases = [(str(summary.config.get("data")), name) for name in summary.names]
    return dict(zip(cases, errors, strict=True)) if len(errors) == len(cases) else {}


def _is_clear(gap: Estimate | None) -> bool:
    return bool(gap and gap.standard_error is not None and gap.value > CLEAR_LEAD * gap.standard_error)


def _differences_table(label: str, group: list[Cell]) -> Table:
    best, gaps = _behind(group)
    rows = [[cell.method, gap, "yes" if _is_clear(gap) else "no"] for cell, gap in gaps]
    columns = ["sampler", "paired difference (% points)", "beyond two standard errors"]
    return Table(f"{label}: error of the mean, less that of {best.method}", columns, rows)


def _verdict(label: str, group: list[Cell]) -> str:
    best, gaps = _behind(group)
    lowest = f"{best.method} ({100 * time_point(best.summary)[1]:.3g} %)"
    if level := [cell.method for cell, gap in gaps if not _is_clear(gap)]:
        return f"No winner on {label}: these cases do not tell {lowest} from {listed(level)}."
    return f"The lowest error of the mean on {label}: {lowest}."


def _groups(cells: list[Cell]) -> dict[str, list[Cell]]:
    groups = defaultdict(list)
    for cell in cells:
        groups[case_label(cell.summary.config)].append(cell)
    return groups


def _warnings(cells: list[Cell]) -> list[str]:
    """What all cells warn of, once, and then each cell's first warning of its own."""
    warnings = [cell.summary.warnings for cell in cells]
    shared = [own for first in warnings[:1] for own in first if all(own in others for others in warnings)]
    firsts = ((cell, next((own for own in cell.summary.warnings if own not in shared), None)) for cell in cells)
    return shared[:5] + [f"{cell.label}: {own}" for cell, own in firsts if own]


def _panels(cells: list[Cell]) -> dict[str, bytes]:
    return {f"{cell.label}, {case}": png for cell in cells for case, png in cell.panels.items()}
