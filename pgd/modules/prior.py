"""The LightningModule that trains the denoiser."""

import copy
import math
import time
from collections.abc import Callable
from typing import Any

import lightning
import torch
from torch import Tensor

from pgd.commands.model import Optimisation
from pgd.diffusion.muon import MuonAdam
from pgd.errors import DivergenceError
from pgd.inference.file import Prior

VALIDATION_SIGMAS = (0.05, 0.2, 1.0, 5.0, 20.0, 80.0)
DIVERGED_LOSS, DIVERGED_STEPS, LARGEST_LOSS = 1e3, 3, 100.0
"""Training has diverged if the median case is above the first in so many steps running. No case counts for more than
the last, so that a stray one cannot ruin a step."""


class PriorModule(lightning.LightningModule):
    """Trains for `minutes` on batches of physical fields `(B, C, X, Y)`.

    `untrained` is called once the ranks are up, so that they can share one Gaussian fit. `best` is the prior
    with the averaged weights that had the lowest validation loss: a small training set overfits in minutes.
    `augment` changes each training batch.
    """

    def __init__(
        self,
        untrained: Callable[[], Prior],
        optimisation: Optimisation,
        minutes: float,
        seed: int = 0,
        augment: Callable[[Tensor], Tensor] = lambda batch: batch,
    ):
        super().__init__()
        self.augment = augment
        self.untrained, self.optimisation, self.minutes, self.seed = untrained, optimisation, minutes, seed
        self.seconds, self.best_loss, self.best_step = 0.0, float("inf"), 0
        self._median_loss, self._bad_steps = 0.0, 0
        self.validation_losses: list[Tensor] = []

    def setup(self, stage: str) -> None:
        self.best = self.untrained()
        self.best_denoiser = self.best.denoiser.learner.eval().requires_grad_(False)
        shared: dict[int, Any] = {id(self.best_denoiser.fit): self.best_denoiser.fit}
        self.averaged = copy.deepcopy(self.best_denoiser, dict(shared))
        self.denoiser = copy.deepcopy(self.best_denoiser, dict(shared)).train().requires_grad_(True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return MuonAdam(self.denoiser.network, self.optimisation.learning_rate)

    @property
    def progress(self) -> float:
        """The share spent of the time budget, or of the trainer's step or epoch limit if that ends sooner."""
        trainer = self.trainer
        limited = trainer.max_steps > 0 or (trainer.max_epochs or -1) > 0
        steps = trainer.global_step / trainer.estimated_stepping_batches if limited else 0
        return min(1.0, max(self.seconds / (60 * self.minutes), steps))

    def on_train_start(self) -> None:
        self._started = time.monotonic() - self.seconds
        # Neither another rank nor a resumed run may repeat the noise.
        torch.manual_seed(hash((self.seed, self.global_rank, self.global_step)) % 2**32)

    def training_step(self, batch: Tensor, batch_index: int) -> Tensor:
        settings = self.optimisation
        rate = settings.learning_rate * min(1, (self.global_step + 1) / 30) * min(1, (1 - self.progress) / 0.7)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = rate
        # Stratified levels: every batch spans the range of noise, which steadies the gradient.
        quantiles = (torch.randperm(len(batch)) + torch.rand(len(batch))).to(batch) / len(batch)
        sigma = (
            settings.log_sigma_mean + settings.log_sigma_std * torch.special.ndtri(quantiles.clamp(1e-4, 1 - 1e-4))
        ).exp()
        clean = self.denoiser.fit.normalise(self.augment(batch))
        losses = self.denoiser.loss(clean, sigma, torch.randn_like(clean))
        self._median_loss = losses.detach().median().item()
        loss = (losses * (LARGEST_LOSS / losses.detach()).clamp(max=1)).mean()
        self.log_dict({"train/loss": loss.detach(), "train/learning_rate": rate})
        return loss

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_index: int) -> None:
        # One reduction gives every rank the same clock and the same verdict on the loss.
        local = torch.tensor([time.monotonic() - self._started, self._median_loss], device=self.device)
        self.seconds, loss = self.trainer.strategy.reduce(local, reduce_op="mean").tolist()
        self._bad_steps = 0 if loss < DIVERGED_LOSS else self._bad_steps + 1
        if self._bad_steps >= DIVERGED_STEPS or math.isnan(loss):
            raise DivergenceError(
                f"The training loss became {loss:.3g} at step {self.global_step}. Lower --optimiser.learning_rate "
                f"(now {self.optimisation.learning_rate:g}) or use --trainer.precision 32."
            )
        weight = 1 - (1 - 1 / max(self.global_step, 1)) ** (self.optimisation.averaging + 1)
        with torch.no_grad():
            for average, current in zip(self.averaged.parameters(), self.denoiser.parameters(), strict=True):
                average.lerp_(current, weight)
        if self.progress >= 1:
            self.trainer.should_stop = True

    def validation_step(self, batch: Tensor, batch_index: int) -> None:
        clean = self.denoiser.fit.normalise(batch)
        noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(batch_index)).to(clean)
        self.averaged.eval()
        losses = [self.averaged.loss(clean, clean.new_full((1,), sigma), noise) for sigma in VALIDATION_SIGMAS]
        self.validation_losses.append(torch.stack(losses, 1).clamp(max=LARGEST_LOSS))

    def on_validation_epoch_end(self) -> None:
        losses = self.trainer.strategy.reduce(torch.cat(self.validation_losses).mean(0), reduce_op="mean")
        self.validation_losses.clear()
        self.log_dict(
            {f"val/loss_sigma_{sigma:g}": loss for sigma, loss in zip(VALIDATION_SIGMAS, losses, strict=True)}
        )
        self.log("val/loss", losses.mean())
        if not self.trainer.sanity_checking and losses.mean() < self.best_loss:
            self.best_loss = losses.mean().item()
            self._keep_averaged_weights()

    def on_train_end(self) -> None:
        if self.best_step == 0:
            self._keep_averaged_weights()

    def _keep_averaged_weights(self) -> None:
        self.best_step = self.global_step
        self.best_denoiser.load_state_dict(self.averaged.state_dict())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["pgd"] = {"seconds": self.seconds, "best_loss": self.best_loss, "best_step": self.best_step}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        for name in ("seconds", "best_loss", "best_step"):
            setattr(self, name, checkpoint["pgd"][name])
