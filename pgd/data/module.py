"""The DataModule for training."""

from collections.abc import Callable, Iterator

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Subset

from pgd.data.dataset import FieldDataset
from pgd.errors import require

MIN_CASES = 4
VALIDATION_NODES = 2**19
PASS_VALUES = 2**21


class FieldDataModule(lightning.LightningDataModule):
    """Without a validation set, the last tenth of the cases (at most 128) is held out.

    `prepare` runs once, on the first rank, before any rank sets up its model.
    """

    def __init__(
        self,
        dataset: FieldDataset,
        batch_size: int,
        validation: FieldDataset | None = None,
        workers: int = 0,
        prepare: Callable[["FieldDataModule"], None] | None = None,
    ) -> None:
        super().__init__()
        require(
            len(dataset) >= MIN_CASES, f"Training needs at least {MIN_CASES} cases, and the data has {len(dataset)}."
        )
        self.dataset, self.batch_size, self.workers, self._prepare = dataset, batch_size, workers, prepare
        self.prepare_data_per_node = False
        wanted = min(128, max(16, VALIDATION_NODES // dataset.problem.grid.nodes))
        self.training_cases = len(dataset) - (0 if validation else max(1, min(wanted, len(dataset) // 10)))
        self.validation: Dataset[Tensor] = Subset(dataset, range(self.training_cases, len(dataset)))
        if validation:
            same = (validation.problem.fields, validation.problem.grid) == (
                dataset.problem.fields,
                dataset.problem.grid,
            )
            require(same, "The validation data has other fields or another grid than the training data.")
            self.validation = Subset(validation, range(min(wanted, len(validation))))

    def prepare_data(self) -> None:
        if self._prepare:
            self._prepare(self)

    def one_pass(self, most: int) -> Iterator[Tensor]:
        """At most `most` evenly spread training cases, in batches."""
        indices = torch.linspace(0, self.training_cases - 1, min(most, self.training_cases), dtype=torch.float64)
        for batch in indices.round().long().split(max(1, PASS_VALUES // self.dataset[0].numel())):
            yield torch.stack([self.dataset[index] for index in batch.tolist()])

    def train_dataloader(self) -> DataLoader[Tensor]:
        return DataLoader(
            Subset(self.dataset, range(self.training_cases)),
            batch_size=self.batch_size,
            shuffle=True,
            num_workers=self.workers,
            persistent_workers=self.workers > 0,
        )

    def val_dataloader(self) -> DataLoader[Tensor]:
        return DataLoader(self.validation, batch_size=self.batch_size)
