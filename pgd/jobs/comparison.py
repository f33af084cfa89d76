"""Run every cell of a comparison that is not finished, then write its summary."""

import warnings
from collections.abc import Iterable, Iterator
from datetime import timedelta
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from pgd.commands.common import build
from pgd.commands.prediction import prediction_parser
from pgd.errors import DivergenceError, PgdError, require, warn
from pgd.jobs.cluster import on_a_cluster, with_ranks
from pgd.jobs.folder import RunFolder
from pgd.jobs.grid import expand, folder_name, prediction_options, variants
from pgd.jobs.inputs import gather_inputs
from pgd.jobs.prediction import Prediction
from pgd.prior.file import load_prior
from pgd.reporting.comparison import Cell, cell_label, log_comparison, results_table, write_comparison
from pgd.reporting.tracking import Tracker

IDLE = ".* has no effect here"
PLACEMENT = ("accelerator", "devices", "num_nodes")


def compare(config: dict[str, Any], name: str, folder: Path, overwrite: bool) -> None:
    fabric = _fabric(config.get("trainer"))
    cells = expand({key: value for key, value in config.items() if not (fabric and key == "trainer")})
    _check(cells, folder)
    run = RunFolder(folder, results=("report.html", "cells/*/metrics.json"), work=("cells", "wandb"))
    going_on = run.check(config, resume=not overwrite, overwrite=overwrite, may_change=("trainer",))
    first = not fabric or fabric.is_global_zero
    with run.running(config, going_on, first), warnings.catch_warnings():
        warnings.filterwarnings("ignore", IDLE)
        failures = _run_spread(fabric, cells, name, folder) if fabric else {}
        if not first:
            return
        results = _run(
            cells, [number for number in range(len(cells)) if number not in failures], name, folder, failures
        )
        require(results, f"Every cell diverged. {next(iter(failures.values()), '')}")
        charts = write_comparison(folder, name, results, list(failures.values()), config)
    print(
        f"\n{results_table(results).terminal()}\n\nresults: {folder / 'report.html'}, with results.csv and results.md",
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
    tracker.log_once(folder / "wandb" / "logged", partial(log_comparison, results, charts))
    tracker.print_sync_hint()


def _check(cells: list[dict[str, Any]], folder: Path) -> None:
    """Refuses a bad cell now, not after hours on the others. An option need only have an effect in some cell."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in _predictions(cells, range(len(cells)), folder):
            pass
    flags = [str(warning.message).split()[0] for warning in caught if "has no effect here" in str(warning.message)]
    for flag in set(flags):
        if flags.count(flag) == sum(flag[2:] in cell for cell in cells):
            warn(f"`{flag[2:]}` has no effect in any cell.")


def _fabric(options: Any) -> Any:
    """Lightning's Fabric, if the cells are to be spread over several devices or tasks."""
    options = with_ranks(options or {}) if isinstance(options, dict | None) else {}
    if all(options.get(key, 1) == 1 for key in PLACEMENT[1:]) and not (on_a_cluster() and "devices" in options):
        return None
    from lightning.fabric import Fabric
    from lightning.fabric.strategies import DDPStrategy

    from pgd.jobs.trainer import lightning_refusals, placed

    require(set(options) <= set(PLACEMENT), f"With several devices, `trainer` takes only {', '.join(PLACEMENT)}.")
    with lightning_refusals():
        # One rank may finish its cells long before another.
        return Fabric(**placed({"devices": 1, **options}), strategy=DDPStrategy(timeout=timedelta(days=30)))


def _run_spread(fabric: Any, cells: list[dict[str, Any]], name: str, folder: Path) -> dict[int, str]:
    """Each rank runs every n-th cell. Returns the failures of all."""
    import torch.distributed

    from pgd.jobs.trainer import wait_for_all

    fabric.launch()
    wait_for_all(fabric)
    failures: dict[int, str] = {}
    _run(cells, range(fabric.global_rank, len(cells), fabric.world_size), None, folder, failures, fabric.device)
    wait_for_all(fabric)
    gathered: list[Any] = [None] * fabric.world_size
    torch.distributed.all_gather_object(gathered, failures)
    return {number: message for own in gathered for number, message in own.items()}


def _run(
    cells: list[dict[str, Any]],
    numbers: Iterable[int],
    name: str | None,
    folder: Path,
    failures: dict[int, str],
    device: Any = None,
) -> list[Cell]:
    """Adds the cells that diverge to `failures`. With the comparison's `name`, the others are logged to W&B."""
    results, notes = [], list[str]()
    for number, prediction, variant in _predictions(cells, numbers, folder, device):
        label = cell_label({**prediction.config, "problem": prediction.problem.name}, variant)
        if prediction.inputs.notes != notes and not prediction.finished:
            print("\n".join(notes := prediction.inputs.notes), flush=True)
        try:
            summary = prediction.run(f"[{number + 1}/{len(cells)}] {label}", panels=1)
        except DivergenceError as error:
            failures[number] = f"{label}: {error}"
            print(failures[number])
            continue
        assert summary is not None
        if name:
            summary.config |= {"comparison": name, "variant": variant}
            keys = ("comparison", "problem", "task", "sampler")
            tags = [str(summary.config[key])[:64] for key in keys if summary.config[key]]
            prediction.track(summary, folder=folder, group=name, name=label, tags=tags)
            results.append(Cell(summary, variant, prediction.panels(summary)))
    return results


def _predictions(
    cells: list[dict[str, Any]], numbers: Iterable[int], folder: Path, device: Any = None
) -> Iterator[tuple[int, Prediction, str]]:
    """Built one at a time, as each holds a copy of its prior."""
    parser, load, labels = prediction_parser(), lru_cache(2)(load_prior), variants(cells)
    for number in numbers:
        cell, label = cells[number], cell_label(cells[number], labels[number])
        out = folder / "cells" / folder_name(number + 1, label)
        try:
            args, resolved = build(
                parser, parser.parse_object({**prediction_options(cell), "out": str(out), "resume": True})
            )
            require(
                all(args.trainer.get(key, 1) == 1 for key in PLACEMENT[1:]),
                "A cell runs on one device. To spread the cells, set `trainer` at the top of the file.",
            )
            prediction = Prediction(args, resolved, gather_inputs(args, load), alone=True, device=device)
        except PgdError as error:
            raise PgdError(f"Cell {number + 1} ({label}): {error}") from error
        yield number, prediction, labels[number]
