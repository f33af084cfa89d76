"""Trains a network that is too small to gain from more than this process's CPU."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import lightning
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.loggers import Logger

from pgd.modules.checkpoints import TimedCheckpoint, WholeCheckpoints
from pgd.modules.loop import quietly
from pgd.modules.signals import StopOnSignal
from pgd.modules.timed import TimedModule
from pgd.reporting.training import BudgetBar

VALIDATE_EVERY = 250  # steps


@dataclass(frozen=True)
class Allowance:
    """What a small network may spend, and where its training goes. `max_steps` is the user's, or else negative."""

    minutes: float
    max_steps: int
    seed: int
    checkpoint: Path
    checkpoint_seconds: float
    logger: Logger | None


def fit_on_cpu(module: TimedModule, allowance: Allowance, steps: int) -> dict[str, Any]:
    """For at most `steps`, unless the user gave a number, and from any checkpoint. Gives the record of that."""
    path, steps = allowance.checkpoint, allowance.max_steps if allowance.max_steps > 0 else steps
    checkpoint = TimedCheckpoint(path, allowance.checkpoint_seconds)
    with quietly(), TemporaryDirectory() as root:
        trainer = lightning.Trainer(
            accelerator="cpu",
            devices=1,
            max_steps=steps,
            max_epochs=-1,
            val_check_interval=min(VALIDATE_EVERY, steps),
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            logger=allowance.logger,
            callbacks=[BudgetBar(), StopOnSignal(checkpoint.save), checkpoint],
            plugins=[LightningEnvironment(), WholeCheckpoints()],
            default_root_dir=root,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(module, ckpt_path=path if path.exists() else None)
    return {"steps": trainer.global_step, "seconds": round(module.seconds, 1)}
