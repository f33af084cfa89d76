"""Fit the Gaussian, train the network, run the later stages, and write the prior."""

import os
import uuid
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import torch

from pgd.commands.model import TrainOptions
from pgd.data.dataset import FieldDataset
from pgd.errors import counted, require, warn
from pgd.inference import Prior, load_prior
from pgd.jobs.budget import is_brief, plan_budget
from pgd.jobs.folder import RunFolder, named_files
from pgd.jobs.stages import run_stages
from pgd.jobs.trainer import device_of, make_trainer
from pgd.modules.checkpoints import TimedCheckpoint, WholeCheckpoints
from pgd.modules.data import FieldDataModule
from pgd.modules.fine_tuning import inherited, warm_start
from pgd.modules.loop import quietly
from pgd.modules.prior import PriorModule
from pgd.modules.signals import StopOnSignal
from pgd.modules.small_networks import Allowance
from pgd.modules.untrained import settled, sized, untrained_prior
from pgd.numerics import fast_bfloat16
from pgd.reporting.tracking import Tracker, flatten
from pgd.reporting.training import BudgetBar, SampleImages, TrackerLogger
from pgd.storage.files import write_whole
from pgd.storage.presets import read_yaml

PRIOR = "prior.safetensors"
UNTRAINED = "untrained.safetensors"
RUN_ID = "run_id.txt"
CHECKPOINTS = {"network": "last.ckpt", "modal": "modal.ckpt", "residual": "residual.ckpt"}
WORK = (*CHECKPOINTS.values(), UNTRAINED, RUN_ID)
MAY_CHANGE = ("minutes", "trainer", "workers", "checkpoint_seconds")
LIMITS = ("max_steps", "max_epochs", "max_time")
PRECISIONS = ("32", "32-true", "16", "16-mixed", "bf16", "bf16-mixed")


def train(args: Any, config: dict[str, Any]) -> None:
    """`args` are the options of `pgd.train` with their classes built, and `config` the same as plain values."""
    options = TrainOptions(**{entry.name: args[entry.name] for entry in fields(TrainOptions)})
    dataset, validation = _datasets(args)
    start = load_prior(args.prior, args.model.network) if args.prior else None
    model = (
        inherited(args.model, start, dataset.problem)
        if start
        else sized(args.model, dataset.problem, is_brief(options))
    )
    options = replace(options, model=settled(model, dataset.problem, options.optimiser.batch_size))
    out = Path(args.out or f"runs/train/{dataset.problem.name or dataset.sources[0].path.stem}")
    tracker = Tracker(out, job_type="train", name=f"train {out.name}", config=flatten(config), resume="allow")
    trainer = _make_trainer(options, tracker, out)
    results, presets = (PRIOR, *CHECKPOINTS.values()), args.get("config") or ()
    folder = RunFolder(out, results, (*WORK, "wandb"), (PRIOR, *WORK), named_files(config), presets)
    # Every rank checks, or the others would wait for one that has refused.
    going_on = folder.check(config, args.resume, args.overwrite, MAY_CHANGE)
    if going_on and _nothing_left(folder, config):
        print(f"prior: {out / PRIOR} (already finished; raise --minutes or --trainer.max_steps to train on)")
        return
    if trainer.is_global_zero:
        print(f"data: {dataset.describe()}", flush=True)
    data = FieldDataModule(
        dataset,
        options.optimiser.batch_size,
        validation,
        options.workers,
        prepare=lambda module: _write_untrained(module, options, start, out),
        seed=options.seed,
        inputs_alone=options.model.denoises == "inputs",
    )
    budget = plan_budget(data, args.model, options.minutes)
    require(not start or budget.minutes["network"], "This data has too many gaps to fine-tune a network. Drop --prior.")
    if budget.minutes["modal"] or (budget.archive and any(budget.minutes.values())):
        data.keep_trial_apart()
    if not budget.minutes["network"]:
        options = replace(options, model=replace(options.model, network="none"))

    def allowance(name: str) -> Allowance:
        limits = budget.minutes[name], options.trainer["max_steps"], options.seed
        return Allowance(*limits, out / CHECKPOINTS[name], options.checkpoint_seconds, trainer.logger)

    with folder.running(config, going_on, trainer.is_global_zero), tracker:
        if trainer.is_global_zero:
            _announce(data, tracker, out)
        torch.manual_seed(options.seed)
        minutes = budget.minutes["network"]
        prior = _with_network(trainer, data, options, minutes, out, going_on) if minutes else None
        if not trainer.is_global_zero:
            return
        prior = run_stages(prior or untrained_prior(data, options), data, options, budget, allowance)
        prior.save(out / PRIOR)
        tracker.send(lambda _, run: run.offline or run.log_model(out / PRIOR, f"prior-{run.id}"))
    print(f"prior: {out / PRIOR}{_effort(prior.record)}")
    tracker.print_sync_hint()


def _datasets(args: Any) -> tuple[Any, Any]:
    """Those of --data and --validation. Bounded fields are warped, unless they have an equation."""
    reading = (args.fields, args.problem, args.constants, args.inputs, args.dims, args.missing)
    dataset, validation = FieldDataset(args.data, *reading), args.validation and FieldDataset(args.validation, *reading)
    if dataset.problem.name and not args.bounds:
        return dataset, validation
    from pgd.geostat.warps.dataset import WarpedDataset

    warped = WarpedDataset(dataset, args.bounds)
    return (warped, validation and warped.alike(validation)) if warped.warps else (dataset, validation)


def _nothing_left(folder: RunFolder, config: dict[str, Any]) -> bool:
    """Whether a finished run has reached the limits that it is given now."""
    if not (folder.finished and (folder.path / PRIOR).exists()):
        return False
    done, old = load_prior(folder.path / PRIOR).record, read_yaml(folder.config)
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
    if not data.dataset.problem.has_physics:
        print("The data has no known equation: no physics will be used with this prior.")


def _write_untrained(data: FieldDataModule, options: TrainOptions, start: Prior | None, out: Path) -> None:
    """Every rank and every resumed run loads this file."""
    if not (out / UNTRAINED).exists():
        fresh = untrained_prior(data, options)
        (warm_start(fresh, start, data) if start else fresh).save(out / UNTRAINED)


class FromFile(PriorModule):
    """Starts from the run's untrained prior, which the first rank has written for all."""

    file: Path

    def untrained(self, data: FieldDataModule) -> Prior:
        return load_prior(self.file, self.recipe.model.network)


def _with_network(
    trainer: Any, data: FieldDataModule, options: TrainOptions, minutes: float, out: Path, going_on: bool
) -> Prior:
    """The prior with the network's best weights, and the record of their training."""
    settings = asdict(options.model) | asdict(options.optimiser)
    del settings["batch_size"]  # the data module has it
    module = FromFile(minutes=minutes, seed=options.seed, **settings)
    module.file = out / UNTRAINED
    checkpoint = out / CHECKPOINTS["network"]
    with quietly():
        trainer.fit(module, data, ckpt_path=checkpoint if going_on and checkpoint.exists() else None)
    module.best.record |= {
        **asdict(options.optimiser),
        "seconds": round(module.seconds, 1),
        "steps": trainer.global_step,
        "kept_step": module.best_step,
        "validation_loss": module.best_loss if module.best_loss < float("inf") else None,
        "precision": trainer.precision,
        "devices": trainer.world_size,
    }
    return module.best


def _effort(record: dict[str, Any]) -> str:
    if "steps" not in record:
        return ""
    loss = float("inf") if record["validation_loss"] is None else record["validation_loss"]
    return f" ({counted(record['steps'], 'step')}, {record['seconds']:.0f} s, validation loss {loss:.3f})"


def _make_trainer(given: TrainOptions, tracker: Tracker, out: Path) -> Any:
    options = dict(given.trainer)
    if options["precision"] is None:
        options["precision"] = "bf16-mixed" if fast_bfloat16(device_of(options)) else "32-true"
    require(
        str(options["precision"]) in PRECISIONS,
        f"--trainer.precision {options['precision']} would cast the Gaussian fit, which must stay in float32. "
        "Use 32, bf16-mixed or 16-mixed.",
    )
    logger, checkpoint = TrackerLogger(tracker), TimedCheckpoint(out / CHECKPOINTS["network"], given.checkpoint_seconds)
    callbacks = [BudgetBar(), SampleImages(logger), StopOnSignal(checkpoint.save), checkpoint]
    fixed = dict(logger=options["logger"] or logger, plugins=[WholeCheckpoints()], default_root_dir=out / "lightning")
    return make_trainer(options, callbacks, out, False, **fixed)
