"""The LightningModule that trains the denoiser of the leading modes."""

import copy
import math
import time
from collections.abc import Iterator

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from pgd.modal.denoiser import ModalDenoiser
from pgd.numerics.randomness import generator

BATCH, LEARNING_RATE, WEIGHT_DECAY, WARM_UP_STEPS = 256, 1e-2, 0.3, 50
HIGH_SIGMA, LOW_SIGMAS = 4.5, (0.001, 0.011)
"""Noise levels are log-normal, with these two standard deviations from the middle. The low one is half the cases'
usual distance from their nearest, within those limits."""
NEIGHBOURS, BLUR = 10, 0.1
"""Each case is shown blurred by that share of the covariance of its nearest cases, or it would be learned by heart.
All were chosen by the error and coverage on held-out hot plates and flows over a step."""
VALIDATION_ROWS = 1024


class ModalModule(lightning.LightningModule):
    """Trains on `coefficients (N, K)` for `minutes`, or for the Trainer's `max_steps` if those end sooner.

    `best` is the denoiser that had the lowest loss on the `held_out` coefficients, and `best_loss` that loss as a
    share of the Gaussian denoiser's.
    """

    def __init__(self, denoiser: ModalDenoiser, coefficients: Tensor, held_out: Tensor, minutes: float) -> None:
        super().__init__()
        self.denoiser, self.best = denoiser, copy.deepcopy(denoiser).requires_grad_(False)
        self.coefficients, self.minutes, self.seconds, self.best_loss = coefficients, minutes, 0.0, 1.0
        count = min(NEIGHBOURS + 1, len(coefficients))
        found = [
            torch.cdist(some, coefficients.double()).topk(count, largest=False)
            for some in coefficients.double().split(512)
        ]
        distances, self._nearest = (torch.cat(part)[:, 1:] for part in zip(*found, strict=True))
        self.low_sigma = (distances[:, 0].median() / 2).clamp(*LOW_SIGMAS).item()
        clean, source = held_out.repeat(math.ceil(VALIDATION_ROWS / len(held_out)), 1), generator(0)
        self._validation = clean, self._sigmas(len(clean), source), torch.randn(clean.shape, generator=source)
        self._gaussian_loss = self.best.loss(*self._validation).mean().item()

    @property
    def progress(self) -> float:
        return min(1.0, max(self.seconds / (60 * self.minutes), self.global_step / self.trainer.max_steps))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Cases that lie close together allow a sharp surface, which the full decay would blur.
        weights, decay = self.denoiser.parameters(), WEIGHT_DECAY * self.low_sigma / LOW_SIGMAS[1]
        return torch.optim.AdamW(weights, LEARNING_RATE, (0.9, 0.99), weight_decay=decay, fused=True)

    def train_dataloader(self) -> Iterator[Tensor]:
        cases, count = self.coefficients, self._nearest.shape[1]
        for _ in range(self.trainer.max_steps):
            chosen = torch.randint(len(cases), (BATCH,))
            towards = cases[self._nearest[chosen]] - cases[chosen, None]
            yield cases[chosen] + math.sqrt(BLUR / count) * (torch.randn(BATCH, 1, count) @ towards)[:, 0]

    def val_dataloader(self) -> DataLoader:
        return DataLoader([self._validation], batch_size=None)  # type: ignore[arg-type]

    def on_train_start(self) -> None:
        self._started = time.monotonic() - self.seconds

    def training_step(self, batch: Tensor, batch_index: int) -> Tensor:
        share = min(1, (self.global_step + 1) / WARM_UP_STEPS, (1 - self.progress) / 0.7)
        self.trainer.optimizers[0].param_groups[0]["lr"] = LEARNING_RATE * share
        return self.denoiser.loss(batch, self._sigmas(len(batch)).to(batch), torch.randn_like(batch)).mean()

    def on_train_batch_end(self, *_: object) -> None:
        self.seconds = time.monotonic() - self._started
        self.trainer.should_stop = self.progress >= 1

    def validation_step(self, batch: list[Tensor], batch_index: int) -> None:
        loss = self.denoiser.loss(*batch).mean().item() / self._gaussian_loss
        self.log("val/loss", loss, logger=False, batch_size=1)
        self.log_dict({"modal/val_loss": loss, "modal/step": float(self.global_step)}, batch_size=1)
        if loss < self.best_loss:
            self.best_loss = loss
            self.best.load_state_dict(self.denoiser.state_dict())

    def _sigmas(self, count: int, source: torch.Generator | None = None) -> Tensor:
        return self.low_sigma * (HIGH_SIGMA / self.low_sigma) ** (0.5 + torch.randn(count, generator=source) / 4)
