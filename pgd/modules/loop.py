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
import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.callbacks import BasePredictionWriter

from pgd.commands.cli import stop_signals
from pgd.inference.cases import Case, CaseResult, Item
from pgd.inference.recovery import Recovery
from pgd.modules.posterior import PosteriorModule, case_loader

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
