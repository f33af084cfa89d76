"""The page and the W&B run of one prediction."""

import io
from pathlib import Path
from typing import Any

from PIL import Image

from pgd.reporting.figures import ess_curves, to_bytes
from pgd.reporting.page import Page
from pgd.reporting.summary import LEAVE_ONE_OUT, Summary, mean_of
from pgd.reporting.tables import Table

CASES_LISTED = 50
CHECK_KEYS = ("misfit/", "residual", "ess", "denoiser", "seconds", "loo_", "noise/")
CAPTION = (
    "The recovered field is the mean of the draws, and shares its colours with the readings and any truth. "
    "A red cross is a reading that was set aside, and grey lies outside the domain."
)


def time_point(summary: Summary, draw: bool = False) -> tuple[float, float, float]:
    error = mean_of(summary.case_errors(draw))
    return summary.metrics["seconds_per_case"], error.value, error.standard_error or 0.0


def write_report(folder: Path, summary: Summary, panels: dict[str, bytes], notes: list[str]) -> None:
    config, errors, cases = summary.config, summary.error_table(), summary.case_table()
    checks = [[key, value] for key, value in summary.metrics.items() if key.startswith(CHECK_KEYS)]
    tables = {"errors": errors, "checks": Table("", ["quantity", "mean over cases"], checks), "cases": cases}
    for name, table in tables.items():
        if table.rows:
            table.save(folder / name)
    shown = {"case": "case", **{summary.error_key(field): f"error of {field}" for field in summary.scored}}
    shown |= {f"loo_rmse/{field}": f"leave-one-out error of {field}" for field in summary.fields_with("loo_rmse")}
    shown |= {f"noise/{field}": f"noise of {field}" for field in summary.fields_with("noise")}
    columns = [index for index, name in enumerate(cases.columns) if name in shown]
    first = Table(
        "The first cases" if len(cases.rows) > CASES_LISTED else "Case by case",
        [shown[cases.columns[i]] for i in columns],
        [[row[i] for i in columns] for row in cases.rows[:CASES_LISTED]],
    )
    curves = [to_bytes(ess_curves({config["sampler"]: summary.ess_curve}))] if summary.weighted else []
    Page(
        f"{', '.join(summary.scored)}, recovered"
        + (f" ({config['problem']}, {config['task']})" if config["problem"] else ""),
        summary.warnings,
        panels,
        summary.trust(),
        [errors, summary.sensor_table()],
        {"Effective sample size": curves},
        notes,
        config,
        [summary.diagnostic_table(), first],
        CAPTION,
    ).save(folder / "report.html")


def log_prediction(summary: Summary, panels: dict[str, bytes], wandb: Any, run: Any) -> None:
    """Every run logs the same names, so that W&B overlays and groups them. Scores all stand at step 0 of their axis."""
    scores = {**summary.metrics}
    if summary.error_table().rows:
        scores |= {"error": time_point(summary)[1], "error_draw": time_point(summary, draw=True)[1]}
    for axis, names in (("sampling_step", ["ess"] * summary.weighted), ("result", scores)):
        run.define_metric(axis, hidden=True)
        for name in names:
            run.define_metric(name.replace("*", "") or axis, step_metric=axis)
    for step, share in enumerate(summary.ess_curve if summary.weighted else (), 1):
        run.log({"ess": share, "sampling_step": step})
    if summary.fields_with("loo_rmse"):
        run.summary["loo_computed_from"] = LEAVE_ONE_OUT
    run.log({**scores, "result": 0, **wandb_galleries(wandb, "panels", panels)})


def wandb_galleries(wandb: Any, key: str, panels: dict[str, bytes]) -> dict[str, list[Any]]:
    """Under `key`, `key_2`, ..., since W&B drops the end of a long list."""
    images, most = wandb_images(wandb, panels), wandb.Image.MAX_ITEMS
    pages = (images[first : first + most] for first in range(0, len(images), most))
    return {f"{key}_{number}" if number > 1 else key: page for number, page in enumerate(pages, 1)}


def wandb_images(wandb: Any, panels: dict[str, bytes]) -> list[Any]:
    """Padded with white to one size, since W&B shows a list's images at the size of the first."""
    pictures = {label: Image.open(io.BytesIO(png)) for label, png in panels.items()}
    size = max((p.width for p in pictures.values()), default=0), max((p.height for p in pictures.values()), default=0)
    images = []
    for label, picture in pictures.items():
        canvas = Image.new("RGB", size, "white")
        canvas.paste(picture)
        images.append(wandb.Image(canvas, caption=label))
    return images
