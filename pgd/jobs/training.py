"""Fit the Gaussian, train the network, and write the prior."""

import os
import uuid
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from pgd.data.archives.equation import mismatched
from pgd.data.cleaning import batches_of
from pgd.data.dataset import FieldDataset
from pgd.errors import counted, require, warn
from pgd.jobs.archives import add_archive
from pgd.jobs.checkpoints import TimedCheckpoint, WholeCheckpoints
from pgd.jobs.folder import RunFolder, named_files
from pgd.jobs.trainer import StopOnSignal, make_trainer
from pgd.methods.limits import check_memory
from pgd.methods.plateaus import Plateaus, find_plateaus
from pgd.modules.data import FieldDataModule
from pgd.modules.loop import quietly
from pgd.modules.prior import PriorModule
from pgd.numerics.precision import fast_bfloat16
from pgd.prior.denoiser import Denoiser
from pgd.prior.file import Prior, load_prior
from pgd.prior.gaussian import fit_gaussian
from pgd.prior.inputs import InputsDenoiser, on_scale
from pgd.reporting.tracking import Tracker, flatten
from pgd.reporting.training import BudgetBar, SampleImages, TrackerLogger
from pgd.storage.files import write_whole
from pgd.storage.presets import read_yaml

PRIOR, CHECKPOINT, UNTRAINED, RUN_ID = "prior.safetensors", "last.ckpt", "untrained.safetensors", "run_id.txt"
WORK, MAY_CHANGE = (CHECKPOINT, UNTRAINED, RUN_ID), ("minutes", "trainer", "workers", "checkpoint_seconds")
LIMITS = ("max_steps", "max_epochs", "max_time")
PRECISIONS = ("32", "32-true", "16", "16-mixed", "bf16", "bf16-mixed")


def train(args: Any, config: dict[str, Any]) -> None:
    """`args` are the options of `pgd.train` with their classes built, and `config` the same as plain values."""
    require(0 < args.minutes < float("inf"), f"--minutes must be positive, not {args.minutes}.")
    reading = (args.fields, args.problem, args.constants, args.inputs, args.dims, args.missing)
    dataset = FieldDataset(args.data, *reading)
    problem = dataset.problem
    out = Path(args.out or f"runs/train/{problem.name or dataset.sources[0].path.stem}")
    inputs_alone = args.model.denoises == "inputs" or (args.model.denoises == "auto" and problem.stationary)
    require(
        not inputs_alone or (problem.has_solver and args.model.preconditioning == "covariance"),
        "A prior of the inputs alone needs a problem with a solver, and covariance preconditioning. "
        "Pass --model.denoises all.",
    )
    args.model.denoises = "inputs" if inputs_alone else "all"
    augment = problem.mirrored if args.optimiser.symmetries else lambda batch: batch
    check_memory(
        args.optimiser.batch_size * args.model.bytes_per_case(problem.grid, len(problem.fields)),
        "A training batch",
        "Lower --optimiser.batch_size",
    )
    tracker = Tracker(out, job_type="train", name=f"train {out.name}", config=flatten(config), resume="allow")
    trainer = _make_trainer(args, tracker, out)
    folder = RunFolder(
        out, (PRIOR, CHECKPOINT), (*WORK, "wandb"), (PRIOR, *WORK), named_files(config), args.get("config") or ()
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
        FieldDataset(args.validation, *reading) if args.validation else None,
        args.workers,
        prepare=lambda module: _write_untrained(module, args, augment, out / UNTRAINED),
        seed=args.seed,
        inputs_alone=inputs_alone,
    )
    with folder.running(config, going_on, trainer.is_global_zero), tracker:
        if trainer.is_global_zero:
            if not (out / RUN_ID).exists():
                write_whole(out / RUN_ID, os.environ.get("WANDB_RUN_ID") or uuid.uuid4().hex[:12])
            tracker.options["id"] = (out / RUN_ID).read_text()
            for warning in data.warnings:
                warn(warning)
            if not problem.has_residual:
                print("The data has no known equation: no physics will be used with this prior.")

        torch.manual_seed(args.seed)
        module = PriorModule(
            lambda: load_prior(out / UNTRAINED, args.model.network), args.optimiser, args.minutes, args.seed, augment
        )
        checkpoint = out / CHECKPOINT if going_on and (out / CHECKPOINT).exists() else None
        with quietly():
            trainer.fit(module, data, ckpt_path=checkpoint)
        if not trainer.is_global_zero:
            return
        _trained_prior(module, trainer, data, args).save(out / PRIOR)
    print(
        f"prior: {out / PRIOR} ({counted(trainer.global_step, 'step')}, {module.seconds:.0f} s, "
        f"validation loss {module.best_loss:.3f})"
    )
    tracker.print_sync_hint()


def _nothing_left(folder: RunFolder, config: dict[str, Any]) -> bool:
    """Whether a finished run has reached the limits that it is given now."""
    if not (folder.finished and (folder.path / PRIOR).exists()):
        return False
    done, old = load_prior(folder.path / PRIOR).training, read_yaml(folder.config)
    before, now = ([side["minutes"], *map(side["trainer"].get, LIMITS)] for side in (old, config))
    return (
        before == now
        or done["seconds"] >= 60 * config["minutes"]
        or 0 <= config["trainer"]["max_steps"] <= done["steps"]
    )


def _trained_prior(module: PriorModule, trainer: Any, data: FieldDataModule, args: Any) -> Prior:
    """The best weights, with the record of their training and an archive's own covariance."""
    prior = module.best
    prior.training |= {
        **asdict(args.optimiser),
        "seconds": round(module.seconds, 1),
        "steps": trainer.global_step,
        "kept_step": module.best_step,
        "validation_loss": module.best_loss if module.best_loss < float("inf") else None,
        "precision": trainer.precision,
        "devices": trainer.world_size,
    }
    if data.is_archive and prior.fit.varying.any() and not prior.fit.two_valued:
        print("Fitting the archive's covariance, and comparing the network with it.", flush=True)
        print(add_archive(prior, data))
    return prior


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


def _write_untrained(data: FieldDataModule, args: Any, augment: Callable[[Tensor], Tensor], path: Path) -> None:
    """The Gaussian fit with a fresh network, which every rank and every resumed run then loads."""
    if path.exists():
        return
    problem, sources = data.dataset.problem, data.dataset.sources
    with tqdm(desc="Gaussian fit", unit=" cases read", mininterval=2) as bar:

        def batches(cases: Any, most: int) -> Iterator[Tensor]:
            with torch.random.fork_rng([]):  # every pass sees the same symmetries
                torch.manual_seed(args.seed)
                for batch in batches_of(cases, most):
                    bar.update(len(batch))
                    yield augment(batch)

        fit = fit_gaussian(partial(batches, data.training), args.model.dense_modes)
        if args.model.denoises == "inputs":
            own = fit_gaussian(partial(batches, data.taught), args.model.dense_modes // len(problem.fields))
            denoiser: Denoiser = InputsDenoiser(
                fit, on_scale(own, fit.scale[: len(problem.inputs)]), problem.grid, args.model
            )
        else:
            denoiser = Denoiser(fit, problem.grid, args.model)
    residual_scale, plateaus = _physics(data)
    training = {
        "data": [source.path.name for source in sources],
        "data_seed": sources[0].seed,
        "cases": data.training_cases,
        "seed": args.seed,
        "plateaus": plateaus,
    }
    Prior(
        denoiser,
        args.model,
        problem.grid,
        problem.inputs,
        problem.outputs,
        problem.name,
        problem.constants,
        residual_scale,
        training,
        units=sources[0].units,
    ).save(path)


def _physics(data: FieldDataModule) -> tuple[float, Plateaus]:
    """From the first cases: the RMS residual of mismatched ones, and the plateaus of any blurred inputs."""
    problem, kept = data.dataset.problem, data.cases.kept[:16].tolist()
    if not problem.has_residual:
        return 1.0, {}
    fields = dict(zip(problem.fields, torch.stack([data.dataset[index] for index in kept]).unbind(1), strict=True))
    parameters = torch.utils.data.default_collate([data.dataset.parameters(index) for index in kept])
    scale = problem.residual(mismatched(problem, fields), parameters).square().mean().sqrt().item() or 1.0
    return scale, find_plateaus({name: fields[name] for name in problem.blurred_into(fields)})
