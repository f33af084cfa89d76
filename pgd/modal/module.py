"""The LightningModule that trains the denoiser of the leading modes."""

import copy
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from pgd.modal.denoiser import ModalDenoiser
from pgd.modules.timed import TimedModule
from pgd.numerics import generator

# These were chosen by the error and coverage on held-out hot plates and flows over a step.
BATCH = 256
LEARNING_RATE = 1e-2
WEIGHT_DECAY = 0.3
WARM_UP_STEPS = 50
HIGH_SIGMA = 4.5  # noise levels are log-normal, with this and the low one two standard deviations from the middle
LOW_SIGMAS = (0.001, 0.011)  # the limits of the low one, which is half the cases' usual distance from their nearest
NEIGHBOURS = 10
BLUR = 0.1  # each case is blurred by this share of its neighbours' covariance, or it would be learned by heart
VALIDATION_ROWS = 1024


class ModalModule(TimedModule):
    """Trains on `coefficients (N, K)`.

    `best` is the denoiser that had the lowest loss on the `held_out` coefficients, and `best_loss` that loss as a
    share of the Gaussian denoiser's.
    """

    def __init__(self, denoiser: ModalDenoiser, coefficients: Tensor, held_out: Tensor, minutes: float) -> None:
        super().__init__(minutes, LEARNING_RATE, WARM_UP_STEPS)
        self.denoiser, self.best = denoiser, copy.deepcopy(denoiser).requires_grad_(False)
        self.coefficients, self.best_loss = coefficients, 1.0
        count = min(NEIGHBOURS + 1, len(coefficients))
        nearest = [
            torch.cdist(some, coefficients.double()).topk(count, largest=False)
            for some in coefficients.double().split(512)
        ]
        distances, self._nearest = (torch.cat(part)[:, 1:] for part in zip(*nearest, strict=True))
        self.low_sigma = (distances[:, 0].median() / 2).clamp(*LOW_SIGMAS).item()
        clean, source = held_out.repeat(math.ceil(VALIDATION_ROWS / len(held_out)), 1), generator(0)
        self._validation = clean, self._sigmas(len(clean), source), torch.randn(clean.shape, generator=source)
        self._gaussian_loss = self.best.loss(*self._validation).mean().item()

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

    def training_step(self, batch: Tensor, batch_index: int) -> Tensor:
        return self.denoiser.loss(batch, self._sigmas(len(batch)).to(batch), torch.randn_like(batch)).mean()

    def validation_step(self, batch: list[Tensor], batch_index: int) -> None:
        loss = self.denoiser.loss(*batch).mean().item() / self._gaussian_loss
        self.log("val/loss", loss, logger=False, batch_size=1)
        self.log_dict({"modal/val_loss": loss, "modal/step": float(self.global_step)}, batch_size=1)
        self.keep_if_best(loss, self.denoiser, self.best)

    def _sigmas(self, count: int, source: torch.Generator | None = None) -> Tensor:
        return self.low_sigma * (HIGH_SIGMA / self.low_sigma) ** (0.5 + torch.randn(count, generator=source) / 4)
