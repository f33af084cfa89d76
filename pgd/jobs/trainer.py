"""The Trainer that the `--trainer.*` options describe."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.fabric.plugins.environments import ClusterEnvironment, LightningEnvironment, SLURMEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException

from pgd.errors import PgdError, require, warn
from pgd.jobs.cluster import slurm_tasks, with_ranks
from pgd.modules.loop import quietly


def make_trainer(
    options: dict[str, Any], callbacks: Iterable[lightning.Callback], folder: Path, alone: bool = False, **fixed: Any
) -> lightning.Trainer:
    """`options` are the user's. Their callbacks and plugins run beside ours, and our progress bar replaces Lightning's.

    With `alone`, this process takes no notice of the others that a cluster started.
    """
    options = {"devices": 1, "logger": False, "enable_checkpointing": False, **options}
    plugins = as_list(options.get("plugins")) + fixed.pop("plugins", [])
    options = (options if alone else with_ranks(options)) | fixed
    options |= {
        "callbacks": [*as_list(options.get("callbacks")), *callbacks],
        "enable_progress_bar": False,
        "use_distributed_sampler": False,
        # Under SLURM, Lightning loads any hpc_ckpt_*.ckpt in its root, so that is a folder where none is written.
        "default_root_dir": fixed.get("default_root_dir") or options.get("default_root_dir") or folder / "lightning",
    }
    with lightning_refusals():
        trainer = lightning.Trainer(**placed({**options, "plugins": plugins}, alone))
    strategy = trainer.strategy
    require(
        "MultiProcessing" not in type(strategy.launcher).__name__,
        "A strategy that spawns or forks cannot hand its results back. Use --trainer.strategy ddp, or leave it out.",
    )
    return trainer


def device_of(options: dict[str, Any]) -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() and options["accelerator"] != "cpu" else "cpu")


def placed(options: dict[str, Any], alone: bool = False) -> dict[str, Any]:
    """With an accelerator that has float64, and a cluster environment that leaves signals to `StopOnSignal`."""
    plugins = as_list(options.get("plugins"))
    if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        if alone or ("SLURM_NTASKS" in os.environ and slurm_tasks() == 1 and "TORCHELASTIC_RUN_ID" not in os.environ):
            plugins.append(LightningEnvironment())
        elif slurm_tasks() > 1 and "TORCHELASTIC_RUN_ID" not in os.environ:
            plugins.append(SLURMEnvironment(auto_requeue=False))
    accelerator = options.get("accelerator", "auto")
    if accelerator in ("auto", "gpu", "mps") and not torch.cuda.is_available():
        if torch.backends.mps.is_available():
            warn("Apple's GPUs have no float64, which the Gaussian fit and the sensor system need, so the CPU is used.")
        if torch.backends.mps.is_available() or accelerator == "auto":
            accelerator = "cpu"
    return options | {"plugins": plugins, "accelerator": accelerator}


@contextmanager
def lightning_refusals() -> Iterator[None]:
    try:
        with quietly():
            yield
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise PgdError(f"Lightning refuses the --trainer options: {' '.join(str(error).split())[:300]}") from error


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list) else [value] if value else []
