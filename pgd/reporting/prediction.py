"""The page and the W&B run of one prediction."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from PIL import Image

from pgd.reporting.figures import ess_curves, to_bytes
from pgd.reporting.page import Page
from pgd.reporting.summary import LEAVE_ONE_OUT, SCORE_COLUMNS, Summary, mean_of
from pgd.reporting.tables import Table, estimate
from pgd.reporting.tracking import inside_the_run

CASES_LISTED = 50  # on the page; cases.csv has them all
CHECK_KEYS = ("misfit/", "residual", "ess", "denoiser", "seconds", "loo_", "noise/")
CAPTION = (
    "The recovered field is the mean of the draws, and shares its colours with the readings and any truth. "
    "A red cross is a reading that was set aside, and grey lies outside the domain."
)


def time_point(summary: Summary, draw: bool = False) -> tuple[float, float, float]:
    error = mean_of(summary.case_errors(draw) or [float("nan")])
    return summary.metrics["seconds_per_case"], error.value, error.standard_error or 0.0


def score_table(groups: list[list[tuple[Summary, str]]]) -> Table:
    """Runs side by side, field by field. A group holds runs on the same readings, each with what sets it apart."""
    keys = ("problem", "task", "noise", "sampler")
    rows = [
        [
            *(run.config[key] for key in keys),
            variant or None,
            field,
            *run.scores(field),
            run.metrics["ess_mean"] if run.weighted else None,
            *(run.metrics[key] for key in ("seconds_per_case", "cases")),
            run.config["draws"],
        ]
        for group in groups
        for field in group[0][0].scored
        for run, variant in group
    ]
    columns = [*keys, "settings", "field", *SCORE_COLUMNS, "ESS", "seconds a case", "cases", "draws"]
    return Table("Results, ± standard error over cases", columns, rows).without_empty_columns()


def beside_table(summary: Summary, beside: Sequence[Summary]) -> Table:
    """Their errors; or, where there is no truth, the checks that need none."""
    runs, title = (summary, *beside) if beside else (), "The samplers side by side"
    if runs and summary.fields_with("rel_l2"):
        table = score_table([[(run, "") for run in runs]])
        first = table.columns.index("sampler")
        return Table(title, table.columns[first:], [row[first:] for row in table.rows])
    rows = [
        [
            run.config["sampler"],
            field,
            *(estimate(run.metrics, key) for key in (f"spread/{field}", f"misfit/{field}", "residual_relative")),
            *(run.metrics[key] for key in ("seconds_per_case", "cases")),
        ]
        for field in summary.fields_with("spread") or summary.fields_with("misfit")
        for run in runs
    ]
    checks = ["RMS standard deviation", "RMS distance from the readings", "relative residual"]
    return Table(title, ["sampler", "field", *checks, "seconds a case", "cases"], rows).without_empty_columns()


def print_results(folder: Path, summary: Summary, beside: Sequence[Summary] = ()) -> None:
    tables = [summary.error_table(), summary.time_table(), summary.constant_table(), summary.sensor_table()]
    tables += [summary.diagnostic_table(), beside_table(summary, beside)]
    blocks = [f"{table.title}\n{table.terminal()}" for table in tables if table.rows]
    blocks += filter(None, (run.collapse() for run in (summary, *beside)))
    where = f"results: {folder / 'report.html'}, with predictions.nc, predictions.h5 and metrics.json beside it"
    print("", "\n\n".join([*blocks, summary.trust()]), where, sep="\n", flush=True)


def write_report(
    folder: Path,
    summary: Summary,
    panels: dict[str, bytes],
    notes: list[str],
    beside: Sequence[Summary] = (),
    series: dict[str, Any] | None = None,
) -> None:
    config, errors, cases = summary.config, summary.error_table(), summary.case_table()
    checks = [[key, value] for key, value in summary.metrics.items() if key.startswith(CHECK_KEYS)]
    tables = {"errors": errors, "checks": Table("", ["quantity", "mean over cases"], checks), "cases": cases}
    for name, table in tables.items():
        if table.rows:
            table.save(folder / name)
    shown = {"case": "case", **{summary.error_key(field): f"error of {field}" for field in summary.scored}}
    shown |= {f"loo_rmse/{field}": f"leave-one-out error of {field}" for field in summary.fields_with("loo_rmse")}
    shown |= {f"noise/{field}": f"noise of {field}" for field in summary.fields_with("noise")}
    for key, label in (("mean", "{}"), ("p05", "{}, 5 %"), ("p95", "{}, 95 %")):
        shown |= {f"constant_{key}/{name}": label.format(name) for name in summary.fields_with(f"constant_{key}")}
    columns = [index for index, name in enumerate(cases.columns) if name in shown]
    first = Table(
        "The first cases" if len(cases.rows) > CASES_LISTED else "Case by case",
        [shown[cases.columns[i]] for i in columns],
        [[row[i] for i in columns] for row in cases.rows[:CASES_LISTED]],
    )
    Page(
        f"{', '.join(summary.scored)}, recovered"
        + (f" ({config['problem']}, {config['task']})" if config["problem"] else ""),
        summary.warnings,
        panels,
        summary.trust(),
        [beside_table(summary, beside)]
        if beside
        else [summary.constant_table(), errors, summary.time_table(), summary.sensor_table()],
        {"Effective sample size": ess_figures([summary, *beside])},
        [*filter(None, (run.collapse() for run in (summary, *beside))), *notes],
        config,
        [*([errors, summary.sensor_table()] if beside else []), summary.diagnostic_table(), first],
        CAPTION,
        tables_first=bool(beside),
        series=series,
    ).save(folder / "report.html")


def log_prediction(
    summary: Summary, panels: dict[str, bytes], wandb: Any, run: Any, beside: Sequence[Summary] = ()
) -> None:
    """Only the errors, the ESS and the fields get panels. The other scores go to the run's summary."""
    run.summary.update(summary.metrics)
    errors = {"error": time_point(summary)[1], "error_draw": time_point(summary, draw=True)[1]}
    errors = errors if summary.error_table().rows else {}
    for axis, names in (("sampling_step", ["ess"] if summary.weighted else []), ("result", errors), ("time", [])):
        run.define_metric(axis, hidden=True)
        for name in names:
            run.define_metric(name, step_metric=axis)
    if summary.weighted:
        for step, share in enumerate(summary.ess_curve, 1):
            run.log({"ess": share, "sampling_step": step})
    for time, name in summary.over_time():
        run.define_metric(f"error_over_time/{name}", step_metric="time")
        run.log({f"error_over_time/{name}": summary.metrics[f"trajectory_rel_l2/{name}/{time!r}"], "time": time})
    if summary.fields_with("loo_rmse"):
        run.summary["loo_computed_from"] = LEAVE_ONE_OUT
    media: dict[str, Any] = wandb_galleries(wandb, "panels", panels)
    if beside:
        media["results"] = wandb_table(wandb, run, "results", beside_table(summary, beside))
        media |= wandb_galleries(wandb, "ess_curves", dict(zip(["ESS"], ess_figures([summary, *beside]), strict=False)))
    run.log({**errors, "result": 0, **media})


def ess_figures(runs: Sequence[Summary]) -> list[bytes]:
    """One figure of all the runs that have particles, or none."""
    curves = {str(run.config["sampler"]): run.ess_curve for run in runs if run.weighted}
    return [to_bytes(ess_curves(curves))] if curves else []


def wandb_table(wandb: Any, run: Any, key: str, table: Table) -> Any:
    table = table.numeric()
    return inside_the_run(run, wandb.Table(list(table.columns), [list(row) for row in table.rows]), key)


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
