"""The LightningModule that trains the denoiser."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pgd.commands.model import Optimisation
from pgd.diffusion.denoiser import Denoiser
from pgd.diffusion.muon import MuonAdam
from pgd.errors import DivergenceError
from pgd.inference import Prior
from pgd.modules.timed import TimedModule

VALIDATION_SIGMAS = (0.05, 0.2, 1.0, 5.0, 20.0, 80.0)  # about even in log, over the levels that samplers use
WARM_UP_STEPS = 30
LARGEST_LOSS = 100.0  # that one case counts for, so that a stray one cannot ruin a step; the Gaussian scores 1
DIVERGED_LOSS = 1e3  # of the median case
DIVERGED_STEPS = 3  # in a row, as one step may recover


def validation_losses(denoiser: Denoiser, batch: Tensor, seed: int, gaussian: bool = False) -> Tensor:
    """`(case, level)`, of the denoiser or of its `gaussian` part alone."""
    clean = denoiser.fit.normalise(batch)
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed)).to(clean)
    losses = [denoiser.loss(clean, clean.new_full((1,), sigma), noise, gaussian) for sigma in VALIDATION_SIGMAS]
    return torch.stack(losses, 1).clamp(max=LARGEST_LOSS)


class PriorModule(TimedModule):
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
        super().__init__(minutes, optimisation.learning_rate, WARM_UP_STEPS)
        self.untrained, self.optimisation, self.seed, self.augment = untrained, optimisation, seed, augment
        self._median_loss, self._bad_steps = torch.zeros(()), 0
        self.validation_losses: list[Tensor] = []

    def setup(self, stage: str) -> None:
        self.best = self.untrained()
        self.best_denoiser = self.best.denoiser.learner.eval().requires_grad_(False)
        shared: dict[int, Any] = {id(self.best_denoiser.fit): self.best_denoiser.fit}
        self.averaged = copy.deepcopy(self.best_denoiser, dict(shared))
        self.denoiser = copy.deepcopy(self.best_denoiser, dict(shared)).train().requires_grad_(True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return MuonAdam(self.denoiser.network, self.optimisation.learning_rate)

    def on_train_start(self) -> None:
        super().on_train_start()
        # Neither another rank nor a resumed run may repeat the noise.
        torch.manual_seed(hash((self.seed, self.global_rank, self.global_step)) % 2**32)

    def training_step(self, batch: Tensor, batch_index: int) -> Tensor:
        settings, rate = self.optimisation, self.trainer.optimizers[0].param_groups[0]["lr"]
        # Stratified levels: every batch spans the range of noise, which steadies the gradient.
        quantiles = (torch.randperm(len(batch)) + torch.rand(len(batch))).to(batch) / len(batch)
        normal = torch.special.ndtri(quantiles.clamp(1e-4, 1 - 1e-4))
        sigma = (settings.log_sigma_mean + settings.log_sigma_std * normal).exp()
        clean = self.denoiser.fit.normalise(self.augment(batch))
        losses = self.denoiser.loss(clean, sigma, torch.randn_like(clean))
        self._median_loss = losses.detach().median()
        loss = (losses * (LARGEST_LOSS / losses.detach()).clamp(max=1)).mean()
        self.log_dict({"train/loss": loss.detach(), "train/learning_rate": rate})
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        super().on_train_batch_end()
        loss = float(self.trainer.strategy.reduce(self._median_loss, reduce_op="mean"))  # one verdict for all ranks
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

    def validation_step(self, batch: Tensor, batch_index: int) -> None:
        self.validation_losses.append(validation_losses(self.averaged.eval(), batch, batch_index))

    def on_validation_epoch_end(self) -> None:
        losses = self.trainer.strategy.reduce(torch.cat(self.validation_losses).mean(0), reduce_op="mean")
        self.validation_losses.clear()
        self.log_dict(
            {f"val/loss_sigma_{sigma:g}": loss for sigma, loss in zip(VALIDATION_SIGMAS, losses, strict=True)}
        )
        self.log("val/loss", losses.mean())
        if not self.trainer.sanity_checking:
            self.keep_if_best(losses.mean().item(), self.averaged, self.best_denoiser)

    def on_train_end(self) -> None:
        if self.best_step == 0:  # it ended before any validation
            self.best_step = self.global_step
            self.best_denoiser.load_state_dict(self.averaged.state_dict())
