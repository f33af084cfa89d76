"""A dataset's inputs alone, for a prior of them."""

import torch
from torch import Tensor

from pgd.data.dataset import FieldDataset


class InputStates(torch.utils.data.Dataset[Tensor]):
    """Items `(inputs, X, Y)`. Where the problem is `stationary`, a case's outputs and history are such states too.

    `cases` holds items of `dataset`, whose indices there are `indices`.
    """

    def __init__(self, cases: torch.utils.data.Dataset[Tensor], dataset: FieldDataset, indices: list[int]) -> None:
        self.cases, self.dataset, self.indices = cases, dataset, indices
        stationary = dataset.problem.stationary
        self.sides = 1 + stationary
        self.per_case = self.sides + stationary * min(source.history_length for source in dataset.sources)

    def __len__(self) -> int:
        return len(self.indices) * self.per_case

    def __getitem__(self, index: int) -> Tensor:
        # Evenly spread items then cover every kind of state.
        state, case = divmod(index, len(self.indices))
        if state >= self.sides:
            return self.dataset.history(self.indices[case])[state - self.sides]
        return self.cases[case].split(len(self.dataset.problem.inputs))[state]
