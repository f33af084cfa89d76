"""Lightning's loop without its announcements, for the commands and for work inside them."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from tempfile import TemporaryDirectory
from typing import Any

import lightning
import numpy as np
import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.callbacks import BasePredictionWriter
from torch import Tensor

from pgd.commands.cli import stop_signals
from pgd.errors import DivergenceError
from pgd.inference import Case, CaseResult, Item, Prior, Recovery
from pgd.modules.posterior import PosteriorModule, case_loader
from pgd.observation import Readings

PROGRESS = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


class WriteBatches(BasePredictionWriter):
    def __init__(self, write: Callable[[list[CaseResult]], None]) -> None:
        super().__init__("batch")
        self.write = write

    def write_on_batch_end(self, trainer: Any, module: Any, prediction: Any, *_: Any) -> None:
        self.write(prediction)


def predict_cases(
    recovery: Recovery,
    cases: Sequence[Case | Item],
    batch_size: int = 10,
    write: Callable[[list[CaseResult]], None] | None = None,
    device: str | torch.device = "cpu",
) -> list[CaseResult]:
    """The cases' results, from a Trainer in this process that prints nothing. `write` gets each batch instead."""
    device = torch.device(device)
    loader = case_loader([(case, None) if isinstance(case, Case) else case for case in cases], batch_size)
    # Under SLURM, Lightning loads any hpc_ckpt_*.ckpt in its root, so that is an empty folder.
    with quietly(), TemporaryDirectory() as root:
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=[device.index] if device.type == "cuda" and device.index else 1,
            barebones=True,
            callbacks=[WriteBatches(write)] if write else None,
            plugins=[LightningEnvironment()],
            default_root_dir=root,
        )
        batches: Any = trainer.predict(PosteriorModule(recovery), loader, return_predictions=write is None)
    return [result for batch in batches or () for result in batch]


def posterior_means(prior: Prior, task: str, readings: list[Readings], **options: Any) -> Tensor:
    """For a contest: each case's normalised mean `(case, C, ...)` from a few draws, and NaN if the sampler diverges."""
    cases = [Case(index, str(index), one) for index, one in enumerate(readings)]
    try:
        with warnings.catch_warnings(action="ignore"):
            results = predict_cases(Recovery(prior, prior.problem(), task, draws=4, **options), cases, 1)
    except DivergenceError:
        return torch.full((len(cases), *prior.fit.mean.shape), torch.nan)
    return prior.fit.normalise(
        torch.from_numpy(np.array([[one.mean[name] for name in prior.fields] for one in results]))
    )


@contextmanager
def quietly() -> Iterator[None]:
    """Also gives back the signals' handlers, and a Ctrl-C, which Lightning turns into a silent exit."""
    with ExitStack() as stack, warnings.catch_warnings():
        for number in (signal.SIGINT, *stop_signals()) if threading.current_thread() is threading.main_thread() else ():
            stack.callback(signal.signal, number, signal.getsignal(number) or signal.SIG_DFL)
        warnings.filterwarnings("ignore", module="lightning|torchmetrics")
        for name in ("lightning", "lightning.pytorch", "lightning.fabric", "torch.distributed"):
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        try:
            yield
        except SystemExit as error:
            if isinstance(error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
