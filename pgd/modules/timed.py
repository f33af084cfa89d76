"""What every network's training shares: a budget of time, the learning rate over it, and the best weights so far."""

import math
import time
from typing import Any

import lightning
import torch
from torch import nn

COOLING_SHARE = 0.7  # of the budget, over which the learning rate falls to zero


class TimedModule(lightning.LightningModule):
    """Trains for `minutes`, or up to the Trainer's limit of steps or epochs if that ends sooner.

    The learning rate rises to `learning_rate` over `warm_up_steps`. `best_loss` is the lowest validation loss so far.
    """

    def __init__(self, minutes: float, learning_rate: float, warm_up_steps: int) -> None:
        super().__init__()
        self.minutes, self.learning_rate, self.warm_up_steps = minutes, learning_rate, warm_up_steps
        self.seconds, self.best_loss, self.best_step = 0.0, math.inf, 0

    @property
    def progress(self) -> float:
        """The share of the budget that is spent."""
        trainer = self.trainer
        steps = trainer.estimated_stepping_batches if (trainer.max_epochs or -1) > 0 else trainer.max_steps
        return min(1.0, max(self.seconds / (60 * self.minutes), trainer.global_step / steps if steps > 0 else 0))

    def on_train_start(self) -> None:
        self._started = time.monotonic() - self.seconds

    def on_train_batch_start(self, *_: Any) -> None:
        share = min(1, (self.global_step + 1) / self.warm_up_steps) * min(1, (1 - self.progress) / COOLING_SHARE)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.learning_rate * share

    def on_train_batch_end(self, *_: Any) -> None:
        seconds = torch.tensor(time.monotonic() - self._started, device=self.device)
        self.seconds = float(self.trainer.strategy.reduce(seconds, reduce_op="mean"))  # one clock for all ranks
        if self.progress >= 1:
            self.trainer.should_stop = True

    def keep_if_best(self, loss: float, current: nn.Module, best: nn.Module) -> None:
        if loss < self.best_loss:
            self.best_loss, self.best_step = loss, self.global_step
            best.load_state_dict(current.state_dict())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["pgd"] = {"seconds": self.seconds, "best_loss": self.best_loss, "best_step": self.best_step}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("pgd") or checkpoint["callbacks"]["KeepProgress"]  # a small network of format 4
        vars(self).update({name: stored[name] for name in ("seconds", "best_loss", "best_step") if name in stored})
        torch.manual_seed(hash((torch.initial_seed(), checkpoint["global_step"])) % 2**32)  # or the noise would repeat
