"""Run every cell of a comparison that is not finished, then write its summary."""

from collections.abc import Iterator
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from pgd.errors import DivergenceError, PgdError, require
from pgd.jobs.folder import RunFolder
from pgd.jobs.grid import expand, folder_name, prediction_options, variants
from pgd.jobs.inputs import gather_inputs
from pgd.jobs.options import build
from pgd.jobs.prediction import Prediction
from pgd.jobs.prediction_options import prediction_parser
from pgd.prior.file import load_prior
from pgd.reporting.comparison import Cell, cell_label, log_comparison, results_table, write_comparison
from pgd.reporting.tracking import Tracker, sync_hint


def compare(config: dict[str, Any], name: str, folder: Path, overwrite: bool) -> None:
    for _ in _predictions(config, folder):  # refuse a bad cell now, not after hours on the others
        pass
    run = RunFolder(folder, results=("report.html", "cells/*/metrics.json"), work=("cells", "wandb"))
    run.begin(config, going_on=run.check(config, resume=not overwrite, overwrite=overwrite))
    cells, failures, count = [], [], len(expand(config))
    notes: list[str] = []
    for number, (prediction, variant) in enumerate(_predictions(config, folder), 1):
        label = cell_label({**prediction.config, "problem": prediction.problem.name}, variant)
        if prediction.inputs.notes != notes:
            print("\n".join(notes := prediction.inputs.notes), flush=True)
        try:
            summary = prediction.run(f"[{number}/{count}] {label}", panels=1)
        except DivergenceError as error:
            failures.append(f"{label}: {error}")
            print(failures[-1])
            continue
        assert summary is not None
        summary.config |= {"comparison": name, "variant": variant}
        tags = [
            str(summary.config[key])[:64] for key in ("comparison", "problem", "task", "sampler") if summary.config[key]
        ]
        prediction.track(summary, folder=folder, group=name, name=label, tags=tags)
        cells.append(Cell(summary, variant, prediction.panels(summary)))
    require(cells, f"Every cell diverged. {''.join(failures[:1])}")
    charts = write_comparison(folder, name, cells, failures, config)
    run.end()
    print(
        f"\n{results_table(cells).terminal()}\n\nresults: {folder / 'report.html'}, with results.csv and results.md",
        flush=True,
    )
    tracker = Tracker(
        folder,
        group=name,
        job_type="summary",
        name=f"{name} summary",
        tags=[name[:64], "summary"],
        config={"comparison": name},
    )
    tracker.log_once(folder / "wandb" / "logged", partial(log_comparison, cells, charts))
    print(sync_hint(folder))


def _predictions(config: dict[str, Any], folder: Path) -> Iterator[tuple[Prediction, str]]:
    """Built one at a time, as each holds a copy of its prior."""
    parser, cells, load = prediction_parser(), expand(config), lru_cache(2)(load_prior)
    for number, (cell, variant) in enumerate(zip(cells, variants(cells), strict=True), 1):
        out = folder / "cells" / folder_name(number, cell_label(cell, variant))
        try:
            args, resolved = build(
                parser, parser.parse_object({**prediction_options(cell), "out": str(out), "resume": True})
            )
            require(args.trainer.devices == 1 and args.trainer.num_nodes == 1, "A comparison runs on one device.")
            prediction = Prediction(args, resolved, gather_inputs(args, load))
        except PgdError as error:
            raise PgdError(f"Cell {number} ({cell_label(cell, variant)}): {error}") from error
        yield prediction, variant
