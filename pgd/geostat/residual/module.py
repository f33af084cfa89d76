"""The LightningModule that trains the denoiser of what kriging leaves."""

import copy
import math
from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.special import ndtri
from torch.utils.data import DataLoader

from pgd.geostat.residual.denoiser import Kriged, ResidualDenoiser
from pgd.geostat.residual.examples import TARGETS, Fold
from pgd.modules.timed import TimedModule
from pgd.numerics import generator

BATCH = 16
LEARNING_RATE = 5e-3
WEIGHT_DECAY = 0.1
WARM_UP_STEPS = 20
KRIGE_EVERY = 4  # steps; kriging a batch costs more than a step, so examples are used again among others
KEPT_EXAMPLES = 4096
FEWEST_SENSORS = 4  # their number is log-uniform
MOST_SENSORS = 160
NOISY_SHARE = 0.25  # of the examples
MOST_NOISE = 0.3  # in standard deviations
LEVELS = 6  # quantiles at which the CRPS of an example is taken
TRIAL_LEVELS = 16
TRIAL_SENSORS = (10, 30, 100)
TRIAL_EXAMPLES = 256

Batch = list[Tensor]  # the parts of `Kriged`, and the truth
Trial = list[list[list[Batch]]]  # for each number of sensors, some rounds through the same cases


class ResidualModule(TimedModule):
    """Lowers the CRPS, in the fields' own units, on the `folds`. `best` did best on the `validation` folds."""

    def __init__(self, denoiser: ResidualDenoiser, folds: list[Fold], validation: list[Fold], minutes: float) -> None:
        super().__init__(minutes, LEARNING_RATE, WARM_UP_STEPS)
        self.denoiser, self.best = denoiser, copy.deepcopy(denoiser).requires_grad_(False)
        self.folds, self.probes = folds, folds[0].probes
        targets, channel = torch.cat([fold.cases[:, :TARGETS] for fold in folds]), self.probes.channel[:TARGETS]
        alike = (channel[:, None] == channel).float()
        self.unit = (alike @ self.probes.in_units(targets).double().var(0).sqrt().float() / alike.sum(1)).clamp(
            min=1e-30
        )
        self.extremes = targets.min().item() - 1, targets.max().item() + 1
        self.most_sensors = max(1, min(MOST_SENSORS, len(self.probes.which) // 2))
        self.counts = sorted({min(count, self.most_sensors) for count in TRIAL_SENSORS})
        self._validation = self.trial_of(validation)
        self._usual = self.scores(denoiser, self._validation).mean(1).clamp(min=1e-30)  # it starts as kriging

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
        """One batch, as its examples are at hand."""
        return DataLoader([0])  # type: ignore[arg-type]

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        levels = (torch.arange(LEVELS) + torch.rand(len(batch[0]), 1)) / LEVELS
        loss = self.crps(self.denoiser, batch, levels.clamp(1e-4, 1 - 1e-4)).mean()
        self.log("train/loss", loss, logger=False, batch_size=BATCH)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        torch.nn.utils.clip_grad_norm_(self.denoiser.parameters(), 1.0)

    def validation_step(self, batch: Tensor, batch_index: int) -> None:
        loss = (self.scores(self.denoiser, self._validation).mean(1) / self._usual).mean().item()
        self.log("val/loss", loss, logger=False, batch_size=1)
        self.log_dict({"residual/val_loss": loss, "residual/step": float(self.global_step)}, batch_size=1)
        self.keep_if_best(loss, self.denoiser, self.best)

    def crps(self, denoiser: ResidualDenoiser, batch: Batch, levels: Tensor) -> Tensor:
        """Of each example, in the fields' standard deviations: twice the mean quantile loss at `levels (B, level)`."""
        *kriged, truth = batch
        quantiles = denoiser(ndtri(levels)[..., None], Kriged(*kriged), self.probes.which[:TARGETS])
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

    def trial_of(self, folds: list[Fold]) -> Trial:
        """Every few cases have other sensors."""
        rounds = min(8, math.ceil(TRIAL_EXAMPLES / sum(len(fold.cases) for fold in folds)))
        parts = [(fold, which) for fold in folds for which in torch.arange(len(fold.cases)).split(BATCH)]

        def one_round(count: int, source: torch.Generator) -> list[Batch]:
            examples = (fold.examples(which, self.probes.sensors(count, source)) for fold, which in parts)
            return [[*kriged, truth] for kriged, truth in examples]

        return [[one_round(count, generator(count, turn)) for turn in range(rounds)] for count in self.counts]

    @torch.no_grad()
    def scores(self, denoiser: ResidualDenoiser, trial: Trial) -> Tensor:
        """The CRPS, `(number of sensors, case)`."""
        levels = (torch.arange(TRIAL_LEVELS)[None] + 0.5) / TRIAL_LEVELS
        each = [
            [torch.cat([self.crps(denoiser, batch, levels) for batch in one]) for one in rounds] for rounds in trial
        ]
        return torch.stack([torch.stack(rounds).mean(0) for rounds in each])
