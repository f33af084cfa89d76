"""Trains a network that is too small to gain from more than this process's CPU."""

from tempfile import TemporaryDirectory
from typing import Any

import lightning
from lightning.fabric.plugins.environments import LightningEnvironment

from pgd.jobs.trainer import StopOnSignal
from pgd.modules.checkpoints import KeepProgress, TimedCheckpoint, WholeCheckpoints
from pgd.modules.loop import quietly
from pgd.reporting.training import BudgetBar

VALIDATE_EVERY = 250
CHECKPOINTS = {"ModalModule": "modal.ckpt", "ResidualModule": "residual.ckpt"}


def fit_on_cpu(module: lightning.LightningModule, args: Any, steps: int) -> int:
    """For at most so many `steps`, or `--trainer.max_steps` if that is given. Returns the number taken.

    It goes on from its checkpoint in `args.out`, if an earlier run has left one.
    """
    path = args.out / CHECKPOINTS[type(module).__name__]
    checkpoint = TimedCheckpoint(path, args.checkpoint_seconds)
    steps = args.trainer["max_steps"] if args.trainer["max_steps"] > 0 else steps
    with quietly(), TemporaryDirectory() as root:
        trainer = lightning.Trainer(
            accelerator="cpu",
            devices=1,
            max_steps=steps,
            val_check_interval=min(VALIDATE_EVERY, steps),
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            logger=args.logger,
            callbacks=[BudgetBar(), StopOnSignal(checkpoint.save), KeepProgress(), checkpoint],
            plugins=[LightningEnvironment(), WholeCheckpoints()],
            default_root_dir=root,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(module, ckpt_path=path if path.exists() else None)
    return trainer.global_step
