"""The LightningModule that trains the denoiser of what kriging leaves."""

import copy
import math
import time
from collections import deque
from collections.abc import Iterator

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from pgd.numerics.randomness import generator
from pgd.prior.examples import Examples, Fold
from pgd.prior.muon import MuonAdam
from pgd.prior.parts.residual import Kriged, ResidualDenoiser

BATCH, LEARNING_RATE, WARM_UP_STEPS = 16, 4e-3, 20
KRIGED_AT_ONCE, USES, KEPT_EXAMPLES = 16, 4, 512
"""Kriging costs as much as a step, so each example is used so many times, at other noise levels and among others."""
FEWEST_SENSORS, MOST_SENSORS, NOISY_SHARE, MOST_NOISE = 4, 160, 0.25, 0.3
"""The number of sensors is log-uniform. Some are noisy, by up to that many standard deviations."""
TRIAL_SENSORS, TRIAL_DRAWS = (10, 30, 100), 4
MOST_WEIGHT = 20.0
"""In standard deviations of the field, so that no one storm decides a step."""
Batch = tuple[Tensor, ...]


class ResidualModule(lightning.LightningModule):
    """Trains on the `folds` for `minutes`, or for the Trainer's `max_steps` if those end sooner.

    `best` is the denoiser that had the lowest loss on the `held_out` folds. A loss is given as a share of kriging's.
    """

    def __init__(self, denoiser: ResidualDenoiser, folds: list[Fold], held_out: list[Fold], minutes: float) -> None:
        super().__init__()
        self.denoiser, self.best = denoiser, copy.deepcopy(denoiser).requires_grad_(False)
        self.folds, self.minutes, self.seconds, self.best_loss = folds, minutes, 0.0, math.inf
        self.varying = folds[0].prior.fit.varying.flatten().nonzero()[:, 0]
        self.most_sensors = max(1, min(MOST_SENSORS, len(self.varying) // 2))
        counts = sorted({min(count, self.most_sensors) for count in TRIAL_SENSORS})
        self.trials = {count: self._trial(held_out, count) for count in counts}
        self._losses: list[Tensor] = []

    @property
    def progress(self) -> float:
        return min(1.0, max(self.seconds / (60 * self.minutes), self.global_step / self.trainer.max_steps))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return MuonAdam(self.denoiser.network, LEARNING_RATE)

    def train_dataloader(self) -> Iterator[Batch]:
        kept: deque[Batch] = deque(maxlen=KEPT_EXAMPLES)
        for step in range(self.trainer.max_steps):
            if step * BATCH % (KRIGED_AT_ONCE * USES) < BATCH or len(kept) < 4 * BATCH:
                kept.extend(zip(*self._batch(self._random_examples()), strict=True))
            chosen = torch.randperm(len(kept))[:BATCH].tolist()
            yield tuple(map(torch.stack, zip(*(kept[index] for index in chosen), strict=True)))

    def val_dataloader(self) -> DataLoader:
        batches = [self._batch(examples) for trial in self.trials.values() for examples in trial]
        return DataLoader(batches, batch_size=None)  # type: ignore[arg-type]

    def on_train_start(self) -> None:
        self._started = time.monotonic()

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = LEARNING_RATE * min(1, (self.global_step + 1) / WARM_UP_STEPS, (1 - self.progress) / 0.7)
        count, draws = batch[4].shape[:2]
        shares = (torch.randperm(count) + torch.rand(count)) / count
        loss = self._loss(batch, shares, int(torch.randint(draws - 1, ())), 1 - 2 * int(torch.randint(2, ())))
        self.log("train/loss", loss, logger=False, batch_size=count)
        return loss

    def on_train_batch_end(self, *_: object) -> None:
        self.seconds = time.monotonic() - self._started
        self.trainer.should_stop = self.progress >= 1

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        shares = torch.rand(len(batch[0]), generator=generator(batch_index)) / 2
        self._losses += [self._loss(batch, shares, 0, 1), self._loss(batch, shares + 0.5, 1, 1)]

    def on_validation_epoch_end(self) -> None:
        loss, self._losses = torch.stack(self._losses).mean().item(), []
        self.log("val/loss", loss, logger=False)
        self.log_dict({"residual/val_loss": loss, "residual/step": float(self.global_step)})
        if loss < self.best_loss:
            self.best_loss = loss
            self.best.load_state_dict(self.denoiser.state_dict())

    def _loss(self, batch: Batch, shares: Tensor, draw: int, sign: int) -> Tensor:
        mean, std, factor, residual, noise, weights = batch
        losses = self.denoiser.loss(
            residual, sign * noise[:, draw], shares.to(mean) * math.pi / 2, Kriged(mean, std, factor)
        )
        return 1 + (losses * weights).sum() / weights.sum().clamp(min=1e-12)

    def _batch(self, examples: Examples) -> Batch:
        """A value's weight is the width of its error bar in the field's units, as its share of the CRPS is."""
        fold, (mean, std, _) = self.folds[0], examples.kriged
        weights = fold.in_units(mean + 1.5 * std) - fold.in_units(mean - 1.5 * std)
        return *examples.kriged, examples.residual, examples.noise, (weights / fold.units).clamp(max=MOST_WEIGHT)

    def _random_examples(self) -> Examples:
        source = generator(int(torch.randint(2**62, ())))
        size, noisy, noise, scaled, share = torch.rand(5, generator=source).tolist()
        fold = self.folds[int(share * len(self.folds))]
        count = round(FEWEST_SENSORS * (self.most_sensors / FEWEST_SENSORS) ** size)
        which, noise = torch.randint(len(fold.cases), (KRIGED_AT_ONCE,)), MOST_NOISE * noise * (noisy < NOISY_SHARE)
        # Only a table's readings give a field that is not warped its variance factor.
        return fold.examples(which, self._sensors(count, source), 3, source, noise, bool(fold.warps) or scaled < 0.5)

    def _trial(self, folds: list[Fold], count: int) -> list[Examples]:
        """Every held-out case, a few to each set of sensors."""
        source = generator(count)
        return [
            fold.examples(which, self._sensors(count, source), TRIAL_DRAWS, source)
            for fold in folds
            for which in torch.arange(len(fold.cases)).split(KRIGED_AT_ONCE)
        ]

    def _sensors(self, count: int, source: torch.Generator) -> Tensor:
        """Of several fields, some may not be read at all."""
        channel = self.varying // self.folds[0].prior.grid.nodes
        chances = torch.rand(int(channel.max()) + 1, generator=source) ** 4 + 1e-6
        return (
            self.varying[torch.multinomial(chances[channel], min(count, len(channel)), generator=source)].sort().values
        )
