"""Fit the Gaussian, train the network, run the later stages, and write the prior."""

import os
import uuid
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from pgd.data.dataset import FieldDataset
from pgd.errors import counted, require, warn
from pgd.geostat.warps.dataset import warped_like, with_warps
from pgd.inference.file import Prior, load_prior
from pgd.inference.limits import check_memory
from pgd.jobs.budget import MOST_CASE_VALUES, is_image, settle_network, share_minutes
from pgd.jobs.folder import RunFolder, named_files
from pgd.jobs.stages import run_stages
from pgd.jobs.trainer import StopOnSignal, make_trainer
from pgd.jobs.untrained import augmentation, untrained_prior
from pgd.modules.checkpoints import TimedCheckpoint, WholeCheckpoints
from pgd.modules.data import FieldDataModule
from pgd.modules.loop import quietly
from pgd.modules.prior import PriorModule
from pgd.modules.small_networks import CHECKPOINTS
from pgd.numerics.precision import fast_bfloat16
from pgd.pdes import Problem
from pgd.reporting.tracking import Tracker, flatten
from pgd.reporting.training import BudgetBar, SampleImages, TrackerLogger
from pgd.storage.files import write_whole
from pgd.storage.presets import read_yaml

PRIOR, CHECKPOINT, UNTRAINED, RUN_ID = "prior.safetensors", "last.ckpt", "untrained.safetensors", "run_id.txt"
SAVED = (CHECKPOINT, *CHECKPOINTS.values())
WORK, MAY_CHANGE = (*SAVED, UNTRAINED, RUN_ID), ("minutes", "trainer", "workers", "checkpoint_seconds")
LIMITS = ("max_steps", "max_epochs", "max_time")
PRECISIONS = ("32", "32-true", "16", "16-mixed", "bf16", "bf16-mixed")


def train(args: Any, config: dict[str, Any]) -> None:
    """`args` are the options of `pgd.train` with their classes built, and `config` the same as plain values.

    For the stages, `args` gains each network's minutes as `budget`, the run's folder as `out`, and its `logger`.
    """
    require(0 < args.minutes < float("inf"), f"--minutes must be positive, not {args.minutes}.")
    reading = (args.fields, args.problem, args.constants, args.inputs, args.dims, args.missing)
    dataset = with_warps(FieldDataset(args.data, *reading), args.bounds)
    out = args.out = Path(args.out or f"runs/train/{dataset.problem.name or dataset.sources[0].path.stem}")
    _settle_model(args, dataset.problem)
    tracker = Tracker(out, job_type="train", name=f"train {out.name}", config=flatten(config), resume="allow")
    trainer = _make_trainer(args, tracker, out)
    folder = RunFolder(
        out, (PRIOR, *SAVED), (*WORK, "wandb"), (PRIOR, *WORK), named_files(config), args.get("config") or ()
    )
    # Every rank checks, or the others would wait for one that has refused.
    going_on = folder.check(config, args.resume, args.overwrite, MAY_CHANGE)
    if going_on and _nothing_left(folder, config):
        print(f"prior: {out / PRIOR} (already finished; raise --minutes or --trainer.max_steps to train on)")
        return
    if trainer.is_global_zero:
        print(f"data: {dataset.describe()}", flush=True)
    data = FieldDataModule(
        dataset,
        args.optimiser.batch_size,
        warped_like(dataset, FieldDataset(args.validation, *reading)) if args.validation else None,
        args.workers,
        prepare=lambda module: _write_untrained(module, args),
        seed=args.seed,
        inputs_alone=args.model.denoises == "inputs",
    )
    args.budget, args.logger = share_minutes(data, args), trainer.logger
    with folder.running(config, going_on, trainer.is_global_zero), tracker:
        if trainer.is_global_zero:
            _announce(data, tracker, out)
        torch.manual_seed(args.seed)
        prior = _with_network(trainer, data, args, going_on) if args.budget["network"] else None
        if not trainer.is_global_zero:
            return
        prior = prior or untrained_prior(data, args)
        run_stages(prior, data, args)
        prior.save(out / PRIOR)
    print(f"prior: {out / PRIOR}{_effort(prior.training)}")
    tracker.print_sync_hint()


def _settle_model(args: Any, problem: Problem) -> None:
    """Resolves the `--model` options that depend on the data, and refuses those that cannot work on it."""
    model, args.asked_network = args.model, args.model.network
    settle_network(model, problem.grid)
    values = len(problem.fields) * problem.grid.nodes
    require(
        is_image(problem.grid) or values <= MOST_CASE_VALUES,
        f"A case has {values:,} values, and the limit is {MOST_CASE_VALUES:,}. Use fewer --fields, or coarsen it.",
    )
    has_network = model.network != "none"
    inputs_alone = model.denoises == "inputs" or (model.denoises == "auto" and problem.stationary and has_network)
    require(
        not inputs_alone or (has_network and problem.has_solver and model.preconditioning == "covariance"),
        "A prior of the inputs alone needs a network, a problem with a solver, and covariance preconditioning. "
        "Pass --model.denoises all.",
    )
    model.denoises = "inputs" if inputs_alone else "all"
    if has_network:
        needed = args.optimiser.batch_size * model.bytes_per_case(problem.grid, len(problem.fields))
        check_memory(needed, "A training batch", "Lower --optimiser.batch_size")


def _nothing_left(folder: RunFolder, config: dict[str, Any]) -> bool:
    """Whether a finished run has reached the limits that it is given now."""
    if not (folder.finished and (folder.path / PRIOR).exists()):
        return False
    done, old = load_prior(folder.path / PRIOR).training, read_yaml(folder.config)
    before, now = ([side["minutes"], *map(side["trainer"].get, LIMITS)] for side in (old, config))
    return (
        before == now
        or done.get("seconds", 0) >= 60 * config["minutes"]
        or 0 <= config["trainer"]["max_steps"] <= done.get("steps", -1)
    )


def _announce(data: FieldDataModule, tracker: Tracker, out: Path) -> None:
    if not (out / RUN_ID).exists():
        write_whole(out / RUN_ID, os.environ.get("WANDB_RUN_ID") or uuid.uuid4().hex[:12])
    tracker.options["id"] = (out / RUN_ID).read_text()
    for warning in data.warnings:
        warn(warning)
    if not data.dataset.problem.has_residual:
        print("The data has no known equation: no physics will be used with this prior.")


def _write_untrained(data: FieldDataModule, args: Any) -> None:
    """Every rank and every resumed run loads this file."""
    if not (args.out / UNTRAINED).exists():
        untrained_prior(data, args).save(args.out / UNTRAINED)


def _with_network(trainer: Any, data: FieldDataModule, args: Any, going_on: bool) -> Prior:
    """The prior with the network's best weights, and the record of their training."""
    module = PriorModule(
        lambda: load_prior(args.out / UNTRAINED, args.model.network),
        args.optimiser,
        args.budget["network"],
        args.seed,
        augmentation(data, args),
    )
    checkpoint = args.out / CHECKPOINT
    with quietly():
        trainer.fit(module, data, ckpt_path=checkpoint if going_on and checkpoint.exists() else None)
    module.best.training |= {
        **asdict(args.optimiser),
        "seconds": round(module.seconds, 1),
        "steps": trainer.global_step,
        "kept_step": module.best_step,
        "validation_loss": module.best_loss if module.best_loss < float("inf") else None,
        "precision": trainer.precision,
        "devices": trainer.world_size,
    }
    return module.best


def _effort(training: dict[str, Any]) -> str:
    if "steps" not in training:
        return ""
    loss = float("inf") if training["validation_loss"] is None else training["validation_loss"]
    return f" ({counted(training['steps'], 'step')}, {training['seconds']:.0f} s, validation loss {loss:.3f})"


def _make_trainer(args: Any, tracker: Tracker, out: Path) -> Any:
    options = dict(args.trainer)
    if options["precision"] is None:
        on_gpu = torch.cuda.is_available() and options["accelerator"] != "cpu"
        options["precision"] = "bf16-mixed" if fast_bfloat16(torch.device("cuda" if on_gpu else "cpu")) else "32-true"
    require(
        str(options["precision"]) in PRECISIONS,
        f"--trainer.precision {options['precision']} would cast the Gaussian fit, which must stay in float32. "
        "Use 32, bf16-mixed or 16-mixed.",
    )
    logger, checkpoint = TrackerLogger(tracker), TimedCheckpoint(out / CHECKPOINT, args.checkpoint_seconds)
    return make_trainer(
        options,
        [BudgetBar(), SampleImages(logger), StopOnSignal(checkpoint.save), checkpoint],
        out,
        logger=options["logger"] or logger,
        plugins=[WholeCheckpoints()],
        default_root_dir=out / "lightning",
    )
