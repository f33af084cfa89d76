"""The LightningModule that trains the denoiser of what kriging leaves."""

import copy
import math
import time
from collections import deque
from collections.abc import Iterator

import lightning
import torch
from torch import Tensor
from torch.special import ndtri
from torch.utils.data import DataLoader

from pgd.geostat.residual.denoiser import Kriged, ResidualDenoiser
from pgd.geostat.residual.examples import TARGETS, Fold
from pgd.numerics.randomness import generator

BATCH, LEARNING_RATE, WEIGHT_DECAY, WARM_UP_STEPS = 16, 5e-3, 0.1, 20
KRIGE_EVERY, KEPT_EXAMPLES = 4, 4096
"""Kriging a batch costs more than a step, so it is done every few steps, and examples are used again among others."""
FEWEST_SENSORS, MOST_SENSORS, NOISY_SHARE, MOST_NOISE = 4, 160, 0.25, 0.3
"""The number of sensors is log-uniform. Some are noisy, by up to that many standard deviations."""
LEVELS, TRIAL_LEVELS, TRIAL_SENSORS, TRIAL_EXAMPLES = 6, 16, (10, 30, 100), 256
Batch = list[Tensor]
"""The parts of `Kriged`, and the truth."""


class ResidualModule(lightning.LightningModule):
    """Lowers the CRPS, in the fields' own units, on the `folds`: for `minutes`, or the Trainer's `max_steps` if fewer.

    `best` is the denoiser that did best on the `held_out` folds. Its `scores (sensors, case)` are as shares of
    kriging's mean CRPS from each of the `counts` of sensors, and `baseline` has kriging's own.
    """

    def __init__(self, denoiser: ResidualDenoiser, folds: list[Fold], held_out: list[Fold], minutes: float) -> None:
        super().__init__()
        self.denoiser, self.best = denoiser, copy.deepcopy(denoiser).requires_grad_(False)
        self.folds, self.probes, self.minutes, self.seconds = folds, folds[0].probes, minutes, 0.0
        targets, channel = torch.cat([fold.cases[:, :TARGETS] for fold in folds]), self.probes.channel[:TARGETS]
        alike = (channel[:, None] == channel).float()
        self.unit = (alike @ self.probes.in_units(targets).double().var(0).sqrt().float() / alike.sum(1)).clamp(
            min=1e-30
        )
        self.extremes = targets.min().item() - 1, targets.max().item() + 1
        self.most_sensors = max(1, min(MOST_SENSORS, len(self.probes.which) // 2))
        self.counts = sorted({min(count, self.most_sensors) for count in TRIAL_SENSORS})
        self.trials = [self._trial(held_out, count) for count in self.counts]
        baseline = self._trial_scores()
        self.usual = baseline.mean(1, keepdim=True).clamp(min=1e-30)
        self.scores = self.baseline = baseline / self.usual

    @property
    def progress(self) -> float:
        return min(1.0, max(self.seconds / (60 * self.minutes), self.global_step / self.trainer.max_steps))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.denoiser.parameters(), LEARNING_RATE, weight_decay=WEIGHT_DECAY, fused=True)

    def train_dataloader(self) -> Iterator[Batch]:
        kept: deque[tuple[Tensor, ...]] = deque(maxlen=KEPT_EXAMPLES)
        for step in range(self.trainer.max_steps):
            if step % KRIGE_EVERY == 0 or step < WARM_UP_STEPS:
                kept.extend(zip(*self._random_examples(), strict=True))
            chosen = [kept[index] for index in torch.randint(len(kept), (BATCH,)).tolist()]
            yield [torch.stack(part) for part in zip(*chosen, strict=True)]

    def val_dataloader(self) -> DataLoader:
        """One batch, as the trials are at hand."""
        return DataLoader([0])  # type: ignore[arg-type]

    def on_train_start(self) -> None:
        self._started = time.monotonic() - self.seconds

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        share = min(1, (self.global_step + 1) / WARM_UP_STEPS, (1 - self.progress) / 0.7)
        self.trainer.optimizers[0].param_groups[0]["lr"] = LEARNING_RATE * share
        levels = (torch.arange(LEVELS) + torch.rand(len(batch[0]), 1)) / LEVELS
        loss = self.crps(batch, levels.clamp(1e-4, 1 - 1e-4)).mean()
        self.log("train/loss", loss, logger=False, batch_size=BATCH)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        torch.nn.utils.clip_grad_norm_(self.denoiser.parameters(), 1.0)

    def on_train_batch_end(self, *_: object) -> None:
        self.seconds = time.monotonic() - self._started
        self.trainer.should_stop = self.progress >= 1

    def validation_step(self, batch: Tensor, batch_index: int) -> None:
        scores = self._trial_scores() / self.usual
        self.log("val/loss", scores.mean(), logger=False, batch_size=1)
        self.log_dict({"residual/val_loss": scores.mean(), "residual/step": float(self.global_step)}, batch_size=1)
        if self.scores is self.baseline or scores.mean() < self.scores.mean():
            self.scores = scores.nan_to_num(math.inf)
            self.best.load_state_dict(self.denoiser.state_dict())

    def crps(self, batch: Batch, levels: Tensor) -> Tensor:
        """Of each example, in the fields' standard deviations: twice the mean quantile loss at `levels (B, level)`."""
        *kriged, truth = batch
        quantiles = self.denoiser(ndtri(levels)[..., None], Kriged(*kriged), self.probes.which[:TARGETS])
        errors = self.probes.in_units(truth)[:, None] - self.probes.in_units(quantiles.clamp(*self.extremes))
        return 2 * (errors / self.unit * (levels[..., None] - (errors < 0).float())).mean((1, 2))

    def _random_examples(self) -> Batch:
        size, noisy, noise, scaled, share = torch.rand(5).tolist()
        fold = self.folds[int(share * len(self.folds))]
        count = round(FEWEST_SENSORS * (self.most_sensors / FEWEST_SENSORS) ** size)
        which, sensors = torch.randint(len(fold.cases), (BATCH,)), self.probes.sensors(count, torch.default_generator)
        # Only a table's readings give a field that is not warped its variance factor.
        scaled = bool(self.probes.warps) or scaled < 0.5
        kriged, truth = fold.examples(which, sensors, MOST_NOISE * noise * (noisy < NOISY_SHARE), scaled)
        return [*kriged, truth]

    def _trial(self, folds: list[Fold], count: int) -> list[list[Batch]]:
        """Rounds through the held-out cases, with other sensors for every few."""
        source, rounds = generator(count), min(8, math.ceil(TRIAL_EXAMPLES / sum(len(fold.cases) for fold in folds)))
        parts = [(fold, which) for fold in folds for which in torch.arange(len(fold.cases)).split(BATCH)]
        found = (
            [fold.examples(which, self.probes.sensors(count, source)) for fold, which in parts] for _ in range(rounds)
        )
        return [[[*kriged, truth] for kriged, truth in one] for one in found]

    @torch.no_grad()
    def _trial_scores(self) -> Tensor:
        levels = (torch.arange(TRIAL_LEVELS)[None] + 0.5) / TRIAL_LEVELS
        scores = [[torch.cat([self.crps(batch, levels) for batch in one]) for one in trial] for trial in self.trials]
        return torch.stack([torch.stack(rounds).mean(0) for rounds in scores])
