"""How a Trainer stops on a signal."""

import signal
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import lightning
import torch

from pgd.commands.cli import stop, stop_signals


class StopOnSignal(lightning.Callback):
    """SIGTERM and Ctrl-C end the run, and so does SLURM's SIGUSR1, which also puts the job back in the queue.

    Lightning's own handlers run collectives wherever the signal finds each rank, which can hang. Here training only
    notes the signal; before each step the ranks agree on it, `save`, and stop together. A second Ctrl-C does
    not wait for that, nor does prediction, whose steps have no collectives.
    """

    def __init__(self, save: Callable[[lightning.Trainer], object] = lambda trainer: None) -> None:
        self.save, self.received = save, 0

    def setup(self, trainer: lightning.Trainer, module: Any, stage: str) -> None:
        if stage == "fit":  # before the loader forks its workers, which then outlast the signal too
            self.on_train_start(trainer, module)

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        def note(number: int, _: Any) -> None:
            if number == self.received == signal.SIGINT:
                raise KeyboardInterrupt
            self.received = number

        _listen([signal.SIGINT, *stop_signals()], note)

    def on_train_batch_start(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        if number := int(trainer.strategy.reduce(torch.tensor(self.received, device=module.device), reduce_op="max")):
            self.save(trainer)
            stop(number)

    def on_predict_start(self, trainer: lightning.Trainer, module: Any) -> None:
        def handle(number: int, _: Any) -> None:
            if trainer.strategy.launcher:
                trainer.strategy.launcher.kill(signal.SIGTERM)
            stop(number)

        _listen(stop_signals(), handle)


def _listen(numbers: list[int], handler: Callable[[int, Any], object]) -> None:
    """`quietly` puts the earlier handlers back."""
    with suppress(ValueError):  # not the main thread
        for number in numbers:
            signal.signal(number, handler)
