"""Fit the Gaussian, train the network, and write the prior."""

import uuid
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from pgd.data.dataset import FieldDataset
from pgd.data.module import FieldDataModule
from pgd.errors import require
from pgd.inference.limits import check_memory
from pgd.jobs.checkpoints import TimedCheckpoint, WholeCheckpoints
from pgd.jobs.folder import RunFolder
from pgd.jobs.trainer import make_trainer
from pgd.prior.denoiser import Denoiser, fast_bfloat16
from pgd.prior.file import Prior, load_prior
from pgd.prior.gaussian import fit_gaussian
from pgd.prior.module import PriorModule
from pgd.reporting.tracking import Tracker, flatten, sync_hint
from pgd.reporting.training import BudgetBar, SampleImages
from pgd.storage.files import write_whole

PRIOR, CHECKPOINT, UNTRAINED, RUN_ID = "prior.safetensors", "last.ckpt", "untrained.safetensors", "run_id.txt"


def train(args: Any, config: dict[str, Any]) -> None:
    """`args` are the options of `pgd.train` with their classes built, and `config` the same as plain values."""
    require(0 < args.minutes < float("inf"), f"--minutes must be positive, not {args.minutes}.")
    reading = (args.fields, args.problem, args.constants, args.inputs)
    dataset = FieldDataset(args.data, *reading)
    problem, out = (
        dataset.problem,
        Path(args.out or f"runs/train/{(dataset.problem.name or dataset.sources[0].path.stem)}"),
    )
    check_memory(
        args.optimiser.batch_size * args.model.bytes_per_case(problem.grid, len(problem.fields)),
        "A training batch",
        "Lower --optimiser.batch_size",
    )
    data = FieldDataModule(
        dataset,
        args.optimiser.batch_size,
        FieldDataset(args.validation, *reading) if args.validation else None,
        args.workers,
        prepare=lambda module: _write_untrained(module, args, out / UNTRAINED),
    )
    tracker = Tracker(out, job_type="train", name=f"train {out.name}", config=flatten(config), resume="allow")
    trainer = _make_trainer(args, tracker, out)
    folder = RunFolder(out, results=(PRIOR, CHECKPOINT), work=(CHECKPOINT, UNTRAINED, RUN_ID, "wandb"))
    if trainer.is_global_zero:
        may_change = ("minutes", "trainer", "workers", "checkpoint_seconds")
        folder.begin(config, going_on=folder.check(config, args.resume, args.overwrite, may_change))
        if not (out / RUN_ID).exists():
            write_whole(out / RUN_ID, uuid.uuid4().hex[:12])
        tracker.options["id"] = (out / RUN_ID).read_text()
        print(f"data: {dataset.describe()}", flush=True)
        if not problem.has_residual:
            print("The data has no known equation: no physics will be used with this prior.")

    torch.manual_seed(args.seed)
    module = PriorModule(lambda: load_prior(out / UNTRAINED), args.optimiser, args.minutes, args.seed)
    trainer.fit(module, data, ckpt_path=out / CHECKPOINT if args.resume and (out / CHECKPOINT).exists() else None)
    if trainer.is_global_zero:
        module.best.training |= {
            **asdict(args.optimiser),
            "seconds": round(module.seconds, 1),
            "steps": trainer.global_step,
            "kept_step": module.best_step,
            "validation_loss": module.best_loss if module.best_loss < float("inf") else None,
            "precision": trainer.precision,
            "devices": trainer.world_size,
        }
        module.best.save(out / PRIOR)
        folder.end()
        tracker.finish()
        print(
            f"prior: {out / PRIOR} ({trainer.global_step} steps, {module.seconds:.0f} s, "
            f"validation loss {module.best_loss:.3f})"
        )
        print(sync_hint(out))


def _make_trainer(args: Any, tracker: Tracker, out: Path) -> Any:
    options = dict(args.trainer)
    if options["precision"] is None:
        on_gpu = torch.cuda.is_available() and options["accelerator"] != "cpu"
        options["precision"] = "bf16-mixed" if fast_bfloat16(torch.device("cuda" if on_gpu else "cpu")) else "32-true"
    plugins = options["plugins"] or []
    callbacks = [BudgetBar(), SampleImages(tracker), TimedCheckpoint(out / CHECKPOINT, args.checkpoint_seconds)]
    return make_trainer(
        options,
        callbacks,
        logger=options["logger"] or tracker,
        plugins=[*(plugins if isinstance(plugins, list) else [plugins]), WholeCheckpoints()],
        default_root_dir=out,
    )


def _write_untrained(data: FieldDataModule, args: Any, path: Path) -> None:
    """The Gaussian fit with a fresh network, which every rank and every resumed run then loads."""
    if path.exists():
        return
    problem, sources = data.dataset.problem, data.dataset.sources
    with tqdm(desc="Gaussian fit", unit=" cases read", mininterval=2) as bar:

        def batches(most: int) -> Any:
            for batch in data.one_pass(most):
                bar.update(len(batch))
                yield batch

        fit = fit_gaussian(batches, args.model.dense_modes)
    training = {
        "data": [source.path.name for source in sources],
        "data_seed": sources[0].seed,
        "cases": data.training_cases,
        "seed": args.seed,
    }
    denoiser = Denoiser(fit, problem.grid, args.model)
    Prior(
        denoiser,
        args.model,
        problem.grid,
        problem.inputs,
        problem.outputs,
        problem.name,
        problem.constants,
        _residual_scale(data.dataset),
        training,
    ).save(path)


def _residual_scale(dataset: FieldDataset) -> float:
    """The RMS residual of mismatched cases: outputs from another case or, with one side only, half of each field."""
    problem = dataset.problem
    if not problem.has_residual:
        return 1.0
    fields, parameters = dataset.head(16)
    mismatched = {**fields, **{name: fields[name].roll(1, 0) for name in problem.outputs}}
    if not (problem.inputs and problem.outputs):
        half = problem.grid.shape[1] // 2
        mismatched = {
            name: torch.cat([field[..., :half], field.roll(1, 0)[..., half:]], 2) for name, field in fields.items()
        }
    return problem.residual(mismatched, parameters).square().mean().sqrt().item() or 1.0
