"""The page and the W&B run of one prediction."""

import io
from pathlib import Path
from typing import Any

from PIL import Image

from pgd.reporting.figures import error_against_time, ess_curves, to_bytes
from pgd.reporting.page import Page
from pgd.reporting.summary import Summary, mean_of
from pgd.reporting.tables import Table

CASES_LISTED = 50


def time_point(summary: Summary, draw: bool = False) -> tuple[float, float, float]:
    error = mean_of(summary.case_errors(draw))
    return summary.metrics["seconds_per_case"], error.value, error.standard_error or 0.0


def write_report(folder: Path, summary: Summary, panels: dict[str, bytes], notes: list[str]) -> None:
    config, errors, cases = summary.config, summary.error_table(), summary.case_table()
    tables = {"errors": errors, "checks": summary.diagnostic_table(), "cases": cases}
    for name, table in tables.items():
        if table.rows:
            table.save(folder / name)
    shown = ["case", *(summary.error_key(field) for field in summary.scored), "misfit", "residual"]
    columns = [index for index, name in enumerate(cases.columns) if name in shown]
    first = Table(
        "First cases" if len(cases.rows) > CASES_LISTED else "Cases",
        [cases.columns[i] for i in columns],
        [[row[i] for i in columns] for row in cases.rows[:CASES_LISTED]],
    )
    plots = {"Effective sample size": [to_bytes(ess_curves({config["sampler"]: summary.ess_curve}))]}
    if errors.rows:
        points = {"mean": [time_point(summary)], "one draw": [time_point(summary, draw=True)]}
        plots["Error against time"] = [to_bytes(error_against_time(points, ", ".join(summary.scored)))]
    title = f"{config['problem'] or 'Fields'}, {config['task']}: {config['sampler']}"
    Page(title, notes, summary.warnings, [errors, tables["checks"], first], panels, plots, config).save(
        folder / "report.html"
    )


def log_prediction(summary: Summary, panels: dict[str, bytes], wandb: Any, run: Any) -> None:
    """Every run logs the same names, so that W&B overlays and groups them."""
    for share in summary.ess_curve:
        run.log({"ess": share})
    scores = {}
    if summary.error_table().rows:
        scores = {"error": time_point(summary)[1], "error_draw": time_point(summary, draw=True)[1]}
    run.log({**summary.metrics, **scores, "panels": wandb_images(wandb, panels)})


def wandb_images(wandb: Any, panels: dict[str, bytes]) -> list[Any]:
    return [wandb.Image(Image.open(io.BytesIO(png)), caption=label) for label, png in panels.items()]
