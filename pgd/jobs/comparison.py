"""Run every cell of a comparison that is not finished, then write its summary."""

import re
import warnings
from collections import ChainMap, Counter
from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import torch
from lightning.fabric import Fabric
from lightning.fabric.strategies import DDPStrategy

from pgd.commands.common import build
from pgd.commands.prediction import prediction_parser
from pgd.errors import DivergenceError, PgdError, require, warn
from pgd.inference import load_prior
from pgd.jobs.cluster import with_ranks
from pgd.jobs.folder import RunFolder
from pgd.jobs.grid import expand, folder_name, prediction_options, variants
from pgd.jobs.inputs import gather_inputs
from pgd.jobs.prediction import Prediction
from pgd.jobs.trainer import lightning_refusals, placed
from pgd.metrics.scoreboard import gathered
from pgd.modules.loop import quietly
from pgd.modules.posterior import LONGEST_WAIT
from pgd.reporting.comparison import Cell, cell_label, log_comparison, results_table, write_comparison
from pgd.reporting.tracking import Tracker

IDLE = r"--(\S+) has no effect here"
FILES = ("report.html", "results.csv", "results.md")
Numbered = tuple[int, int, Prediction, str]
"""A cell's number, the count of all cells, its prediction, and what sets it apart from the others."""
PLACEMENT = ("accelerator", "devices", "num_nodes")


def compare(config: dict[str, Any], name: str, folder: Path, overwrite: bool, presets: Collection[str] = ()) -> None:
    fabric = _fabric(config.get("trainer"))
    cells = expand({key: value for key, value in config.items() if not (fabric and key == "trainer")})
    inputs = _check(cells, folder, overwrite)
    run = RunFolder(folder, ("report.html", "cells/*/metrics.json"), ("wandb",), FILES, inputs, presets)
    going_on = run.check(config, resume=not overwrite, overwrite=overwrite, may_change=("trainer",))
    first = not fabric or fabric.is_global_zero
    with run.running(config, going_on, first), warnings.catch_warnings():
        warnings.filterwarnings("ignore", IDLE)
        for earlier in folder.glob("cells/[0-9][0-9][0-9]-*/") if first and overwrite else ():
            RunFolder(earlier, (), (), inputs=inputs).clear()
        failures = _run_spread(fabric, cells, folder, overwrite) if fabric else {}
        if not first:
            return
        numbers = [number for number in range(len(cells)) if number not in failures]
        results = _run(_predictions(cells, numbers, folder, overwrite and not fabric), name, folder, failures)
        require(results, f"Every cell diverged. {next(iter(failures.values()), '')}")
        charts = write_comparison(folder, name, results, list(failures.values()), config)
    where = f"results: {folder / 'report.html'}, with results.csv and results.md"
    print(f"\n{results_table(results).terminal()}\n\n{where}", flush=True)
    labels: dict[str, Any] = {"group": name, "name": f"{name} summary", "tags": [name[:64], "summary"]}
    tracker = Tracker(folder, job_type="summary", config={"comparison": name}, **labels)
    with run.writing():
        tracker.log_once(folder / "wandb" / "logged", partial(log_comparison, results, charts))
    tracker.print_sync_hint()


def _check(cells: list[dict[str, Any]], folder: Path, overwrite: bool) -> dict[str, Path]:
    """The cells' inputs. Refuses a bad cell now, not after hours on the others.

    An option need only have an effect in some cell.
    """
    idle, inputs = Counter[str](), dict[Any, Any]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _, _, prediction, _ in _predictions(cells, range(len(cells)), folder, overwrite):
            prediction.check()
            inputs |= prediction.state.inputs
            idle.update({match[1] for warning in caught if (match := re.match(IDLE, str(warning.message)))})
            caught.clear()
    for key, count in idle.items():
        if count == sum(key in cell for cell in cells):
            warn(f"`{key}` has no effect in any cell.")
    return inputs


def _fabric(options: Any) -> Any:
    """Lightning's Fabric, if the cells are to be spread over several devices or tasks."""
    options = with_ranks(options or {}) if isinstance(options, dict | None) else {}
    if all(options.get(key, 1) == 1 for key in PLACEMENT[1:]):
        return None
    require(set(options) <= set(PLACEMENT), f"With several devices, `trainer` takes only {', '.join(PLACEMENT)}.")
    with lightning_refusals():
        return Fabric(**placed({"devices": 1, **options}), strategy=DDPStrategy(timeout=LONGEST_WAIT))


def _run_spread(fabric: Any, cells: list[dict[str, Any]], folder: Path, overwrite: bool) -> dict[int, str]:
    """Each rank runs every n-th cell. Returns the failures of all."""
    with quietly():
        fabric.launch()
    failures: dict[int, str] = {}
    gathered(None, torch.distributed.group.WORLD)  # by now the first rank has cleared the folder
    numbers = range(fabric.global_rank, len(cells), fabric.world_size)
    _run(_predictions(cells, numbers, folder, overwrite, fabric.device), None, folder, failures)
    return dict(ChainMap(*gathered(failures, torch.distributed.group.WORLD)))


def _run(predictions: Iterable[Numbered], name: str | None, folder: Path, failures: dict[int, str]) -> list[Cell]:
    """Adds the cells that diverge to `failures`. With the comparison's `name`, the others are logged to W&B."""
    results, notes = [], list[str]()
    for number, count, prediction, variant in predictions:
        settings = {**prediction.config, **prediction.plan.settings, "problem": prediction.problem.name}
        label = cell_label(settings, variant)
        if prediction.inputs.notes != notes and not prediction.finished:
            print("\n".join(notes := prediction.inputs.notes), flush=True)
        if not prediction.finished:
            print(*prediction.plan.notes, sep="\n", flush=True)
        try:
            summary = prediction.run(f"[{number + 1}/{count}] {label}", panels=1)
        except DivergenceError as error:
            failures[number] = f"{label}: {error}"
            print(failures[number])
            continue
        assert summary is not None
        if name:
            summary.config |= {"comparison": name, "variant": variant}
            keys = ("comparison", "problem", "task", "sampler")
            tags = [str(summary.config[key])[:64] for key in keys if summary.config[key]]
            prediction.track(summary, folder, group=name, name=label, part=label, tags=tags)
            results.append(Cell(summary, variant, prediction.panels(summary)))
    return results


def _predictions(
    cells: list[dict[str, Any]], numbers: Iterable[int], folder: Path, overwrite: bool, device: Any = None
) -> Iterator[Numbered]:
    """Built one at a time, as each holds a copy of its prior."""
    parser, load, labels = prediction_parser(), lru_cache(2)(load_prior), variants(cells)
    for number in numbers:
        cell, label = cells[number], cell_label(cells[number], labels[number])
        out = folder / "cells" / folder_name(number + 1, label)
        try:
            options = {**prediction_options(cell), "out": str(out), "overwrite" if overwrite else "resume": True}
            args, resolved = build(parser, parser.parse_object(options))
            require(
                all(args.trainer.get(key, 1) == 1 for key in PLACEMENT[1:]),
                "A cell runs on one device. To spread the cells, set `trainer` at the top of the file.",
            )
            if device:
                args.trainer |= {"accelerator": device.type, "devices": 1 if device.index is None else [device.index]}
            prediction = Prediction(args, resolved, gather_inputs(args, load), alone=True)
        except PgdError as error:
            raise PgdError(f"Cell {number + 1} ({label}): {error}") from error
        yield number, len(cells), prediction, labels[number]
