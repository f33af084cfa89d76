"""The DataModule for training."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import lightning
import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, Subset

from pgd.commands.cli import ignore_stop_signals
from pgd.commands.model import Optimisation
from pgd.data.cleaning import CleanCases
from pgd.data.dataset import FieldDataset
from pgd.data.states import InputStates
from pgd.errors import require

MIN_CASES = 4  # three for the Gaussian fit, and one to hold out
FEW_CASES = 500  # with fewer, an archive's covariance may beat the network
TIME_BLOCKS = 3  # that are held out of an archive, to span its seasons
VALIDATION_NODES = 2**19  # of all held-out cases together, so that validation stays quick


class FieldDataModule(lightning.LightningDataModule):
    """The cases of a `FieldDataset`, or of a file, for `PriorModule`. It shares them among the ranks itself.

    Without a validation set, a tenth of the cases (at most 128) is held out: the last ones or, from an archive,
    three blocks, as cases close in time are alike. An archive is data without an equation that has times, a mask,
    few cases or a warped field.

    `prepare` runs once, on the first rank, before any rank sets up its model. `PriorModule` sets `inputs_alone` for a
    network that sees no outputs.
    """

    def __init__(
        self,
        dataset: FieldDataset | str | Path,
        batch_size: int = Optimisation.batch_size,
        validation: FieldDataset | str | Path | None = None,
        workers: int = 0,
        prepare: Callable[["FieldDataModule"], None] | None = None,
        seed: int = 0,
        inputs_alone: bool = False,
    ) -> None:
        super().__init__()
        require(batch_size > 0, f"batch_size must be positive, not {batch_size}.")
        dataset = FieldDataset(dataset) if isinstance(dataset, str | Path) else dataset
        validation = FieldDataset(validation) if isinstance(validation, str | Path) else validation
        self.dataset, self.batch_size, self.workers = dataset, batch_size, workers
        self._prepare, self.seed, self.inputs_alone = prepare, seed, inputs_alone
        self.prepare_data_per_node = False
        self.cases, problem = CleanCases(dataset), dataset.problem
        count, self.warnings = len(self.cases), list(self.cases.warnings)
        require(count >= MIN_CASES, " ".join([*self.warnings, f"Training needs {MIN_CASES} cases, and has {count}."]))
        self.is_warped = bool(getattr(dataset, "beyond", None))
        self.is_archive = not problem.name and (
            self.is_warped or dataset.sources[0].in_time or not self.cases.inside.all() or count < FEW_CASES
        )
        wanted = min(128, max(16, VALIDATION_NODES // problem.grid.nodes))
        held = [] if validation else _held_out(count, wanted, TIME_BLOCKS if self.is_archive else 1)
        self.training = Subset(self.cases, np.setdiff1d(np.arange(count), held).tolist())
        self.validation = Subset(self.cases, held)
        if validation:
            same = (validation.problem.fields, validation.problem.grid) == (problem.fields, problem.grid)
            require(
                same and (validation.inside >= dataset.inside).all(),
                "The validation data has other fields, another grid or another mask than the training data.",
            )
            own = CleanCases(validation)
            self.validation, self.warnings = Subset(own, range(min(wanted, len(own)))), self.warnings + own.warnings
        self.fitted, self.trial, self._separate = self.training, self.validation, bool(validation)

    def keep_trial_apart(self) -> None:
        """For a prior whose models will compete. The `trial` cases judge them, so other cases must pick the weights.

        Those come out of `training`. `fitted` still has them, for the fits that pick no weights.
        """
        if self._separate:
            own = self.validation
            self.validation, self.trial = (Subset(own.dataset, own.indices[side::2] or own.indices) for side in (0, 1))
        elif len(self.trial) > 1:  # one case decides no contest
            indices = list(self.fitted.indices)
            picking = slice(start := len(indices) // 6, start + max(min(4, len(self.trial)), len(self.trial) // 2))
            self.validation = Subset(self.cases, indices[picking])
            del indices[picking]
            self.training = Subset(self.cases, indices)

    def shown(self, part: Any) -> Any:
        """What the network sees of a `Subset` of `CleanCases`."""
        if not self.inputs_alone:
            return part
        return InputStates(part, part.dataset.dataset, part.dataset.kept[list(part.indices)].tolist())

    def prepare_data(self) -> None:
        if self._prepare:
            self._prepare(self)

    def train_dataloader(self) -> DataLoader[Tensor]:
        assert self.trainer is not None
        cases = self.shown(self.training)
        return DataLoader(
            cases,
            batch_sampler=EpochOrder(len(cases), self.batch_size, self.seed, self.trainer),
            num_workers=self.workers,
            persistent_workers=self.workers > 0,
            worker_init_fn=ignore_stop_signals,
        )

    def val_dataloader(self) -> DataLoader[Tensor]:
        assert self.trainer is not None
        cases = self.shown(self.validation)
        rank, ranks, count = self.trainer.global_rank, self.trainer.world_size, len(cases)
        own = [index % count for index in range(rank, -(-count // ranks) * ranks, ranks)]
        return DataLoader(Subset(cases, own), batch_size=self.batch_size)


def _held_out(count: int, most: int, blocks: int) -> list[int]:
    size = max(1, min(most, count // 10))
    blocks = blocks if count >= 10 * blocks else 1
    length = max(size // blocks, 2 if blocks > 1 else 1)
    return [count * (block + 1) // blocks - length + offset for block in range(blocks) for offset in range(length)]


class EpochOrder:
    """One rank's batches. They follow from the seed and the step alone, so a resumed run goes on where it stopped."""

    def __init__(self, count: int, batch_size: int, seed: int, trainer: lightning.Trainer) -> None:
        self.count, self.batch_size, self.seed, self.ranks = count, batch_size, seed, trainer.world_size
        self.rank, self._trainer = trainer.global_rank, trainer

    def __len__(self) -> int:
        return -(-self.count // (self.ranks * self.batch_size))

    def __iter__(self) -> Iterator[list[int]]:
        epoch, done = divmod(self._trainer.global_step * self._trainer.accumulate_grad_batches, len(self))
        return itertools.islice(itertools.chain(self._epoch(epoch), self._epoch(epoch + 1)), done, done + len(self))

    def _epoch(self, epoch: int) -> Iterator[list[int]]:
        order = np.random.default_rng([self.seed % 2**32, epoch]).permutation(self.count)
        own = np.resize(order, -(-self.count // self.ranks) * self.ranks)[self.rank :: self.ranks].tolist()
        return (own[start : start + self.batch_size] for start in range(0, len(own), self.batch_size))
