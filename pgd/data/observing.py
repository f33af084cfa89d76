"""Simulated readings of a dataset's cases."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch

from pgd.data.cases import Case, Readings
from pgd.data.dataset import FieldDataset
from pgd.errors import require

Item = tuple[Case, dict[str, np.ndarray] | None]
"""A case, and beside it the truth, if that is known."""


@dataclass
class ObservedCases(torch.utils.data.Dataset[Item]):
    """Reads `observed` nodes of each field that the task observes, with Gaussian `noise` in physical units.

    Each run of `cases_per_layout` cases shares its sensors, so they share the sensor system too. A case's
    readings depend only on the seed and its index. `lines` puts the sensors on whole grid lines, across x and
    y in turn.
    """

    dataset: FieldDataset
    task: str
    observed: int = 500
    noise: float = 0.0
    cases: int | None = None
    seed: int = 0
    layout: Literal["random", "lines"] = "random"
    cases_per_layout: int = 10

    def __post_init__(self) -> None:
        problem = self.dataset.problem
        self.channels = [problem.fields.index(name) for name in problem.observed(self.task)]
        require(
            1 <= self.observed <= problem.grid.nodes,
            f"--observed must be from 1 to {problem.grid.nodes}, the nodes of a {problem.grid} field, "
            f"not {self.observed}.",
        )
        require(0 <= self.noise < np.inf, f"--noise must be zero or more, not {self.noise}.")
        require(
            self.cases_per_layout > 0 and self.seed >= 0, "--cases_per_layout must be positive and --seed not negative."
        )
        require(
            self.cases is None or 1 <= self.cases <= len(self.dataset),
            f"--cases must be from 1 to {len(self.dataset)}, the size of the dataset, not {self.cases}.",
        )

    def __len__(self) -> int:
        return self.cases or len(self.dataset)

    def __getitem__(self, index: int) -> Item:
        if index >= len(self):
            raise IndexError(index)
        problem, truth = self.dataset.problem, self.dataset[index].numpy()
        parts = []
        for channel in self.channels:
            nodes = self._nodes(np.random.default_rng([self.seed, 1, index // self.cases_per_layout, channel]))
            noise = self.noise * np.random.default_rng([self.seed, 2, index, channel]).standard_normal(len(nodes))
            indices = np.stack(np.unravel_index(nodes, problem.grid.shape), 1).astype(float)
            points = problem.grid.to_coordinates(torch.from_numpy(indices)).numpy()
            values = truth[channel].ravel()[nodes] + noise
            parts.append(Readings(np.full(len(nodes), channel), points, values, np.full(len(nodes), self.noise)))
        parameters = {name: value.numpy() for name, value in self.dataset.parameters(index).items()}
        return Case(index, str(index), Readings.join(parts), parameters), dict(zip(problem.fields, truth, strict=True))

    def _nodes(self, rng: np.random.Generator) -> np.ndarray:
        grid = self.dataset.problem.grid
        order = rng.permutation(grid.nodes)
        if self.layout == "lines":
            rank_x, rank_y = (rng.permutation(n) for n in grid.shape)
            line = np.minimum.outer(2 * rank_x, 2 * rank_y + 1).ravel()
            order = order[np.argsort(line[order], kind="stable")]
        return np.sort(order[: self.observed])
