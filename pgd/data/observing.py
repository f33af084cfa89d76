"""Simulated readings of a dataset's cases."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from pgd.commands.layouts import is_pattern, stride_of
from pgd.data.cases import Case, Item, Readings
from pgd.data.dataset import FieldDataset
from pgd.data.sites import read_sites
from pgd.errors import counted, require

__all__ = ["Item", "ObservedCases"]


@dataclass
class ObservedCases(torch.utils.data.Dataset[Item]):
    """Reads `observed` nodes of each field that the task observes, with Gaussian `noise` in physical units.

    Each run of `cases_per_layout` cases shares its sensors, so they share the sensor system too. A case's
    readings depend only on the seed and its index. `lines` puts the sensors on whole grid lines, across x and
    y in turn, `even` on a lattice, and `strideN` on every N-th node from node 0, however many those are. Any other
    `layout` is a table of sites, whose first `observed` are read.
    No sensor lies outside the dataset's domain, or outside `inside (C, X, Y)`.
    """

    dataset: FieldDataset
    task: str
    observed: int = 500
    noise: float = 0.0
    cases: int | None = None
    seed: int = 0
    layout: str | Path | Readings = "random"
    cases_per_layout: int = 10
    inside: np.ndarray | None = None

    def __post_init__(self) -> None:
        problem = self.dataset.problem
        self.channels = [problem.fields.index(name) for name in problem.observed(self.task)]
        self._inside = self.dataset.inside & (True if self.inside is None else self.inside)
        if not isinstance(self.layout, Readings) and not is_pattern(self.layout):
            self.layout = read_sites(self.layout, problem, self.task)
        self._stride = stride_of(self.layout, problem.grid.shape, self.observed)
        nodes = int(self._inside[self.channels].sum((1, 2)).min())
        if self._stride:
            self.observed = int(self._inside[self.channels, :: self._stride, :: self._stride].sum((1, 2)).min())
            require(self.observed, f"--layout {self.layout} has no node inside the domain. Take a shorter stride.")
        require(
            self.observed >= 1 and (self.observed <= nodes or isinstance(self.layout, Readings)),
            f"--observed must be from 1 to {nodes}, the nodes of a {problem.grid} field, not {self.observed}.",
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
        dataset, problem = self.dataset, self.dataset.problem
        truth = dataset[index].numpy() if problem.name else np.where(self._inside, dataset.with_gaps(index), np.nan)
        sites, parts = self.sites(index), []
        for channel in np.unique(sites.field).tolist():
            own = sites.of(channel)
            noise = self.noise * np.random.default_rng([self.seed, 2, index, channel]).standard_normal(len(own))
            position = problem.grid.to_index(torch.from_numpy(own.points)).numpy()
            parts.append(replace(own, value=_bilinear(truth[channel], position) + noise))
        readings = Readings.join(parts)
        parameters = {name: value.numpy() for name, value in dataset.parameters(index).items()}
        case = Case(index, dataset.label(index), readings.select(np.isfinite(readings.value)), parameters)
        require(len(case.readings), f"Case {index} of the data has no values at the sensors. Remove that case.")
        gaps, lost = int((np.isnan(truth) & self._inside).sum()), len(readings) - len(case.readings)
        if gaps or lost:
            case.warnings.append(
                f"The data's case {index} has {counted(gaps, 'missing value')} inside the domain, left out of the "
                f"scores, and {counted(lost, 'sensor')} without a value."
            )
        return case, dict(zip(problem.fields, truth, strict=True))

    def sites(self, index: int) -> Readings:
        """A case's sensors, with values of zero."""
        if isinstance(self.layout, Readings):
            sites = self.layout.select(np.arange(min(self.observed, len(self.layout))))
            return replace(sites, sigma=np.full(len(sites), self.noise))
        grid, parts = self.dataset.problem.grid, []
        for channel in self.channels:
            rng = np.random.default_rng([self.seed, 1, index // self.cases_per_layout, channel])
            indices = np.stack(np.unravel_index(self._nodes(rng, self._inside[channel]), grid.shape), 1).astype(float)
            points, zeros = grid.to_coordinates(torch.from_numpy(indices)).numpy(), np.zeros(len(indices))
            parts.append(Readings(np.full(len(points), channel), points, zeros, zeros + self.noise))
        return Readings.join(parts)

    def _nodes(self, rng: np.random.Generator, inside: np.ndarray) -> np.ndarray:
        if self._stride:
            every = np.arange(inside.size).reshape(inside.shape)[:: self._stride, :: self._stride].ravel()
            return every[inside.ravel()[every]]
        order = rng.permutation(inside.size)
        if self.layout == "lines":
            rank_x, rank_y = (rng.permutation(n) for n in inside.shape)
            line = np.minimum.outer(2 * rank_x, 2 * rank_y + 1).ravel()
            order = order[np.argsort(line[order], kind="stable")]
        elif self.layout == "even":
            order = order[np.argsort(~_lattice(inside, self.observed).ravel()[order], kind="stable")]
        return np.sort(order[inside.ravel()[order]][: self.observed])


def _lattice(inside: np.ndarray, count: int) -> np.ndarray:
    """A mask of the coarsest lattice of cell centres that has at least `count` nodes inside."""
    for cells in range(1, max(inside.shape) + 1):
        lattice = np.zeros_like(inside)
        counts = (max(1, round(cells * n / max(inside.shape))) for n in inside.shape)
        axes = (((np.arange(own) + 0.5) * n / own).astype(int) for own, n in zip(counts, inside.shape, strict=True))
        lattice[np.ix_(*axes)] = True
        if (lattice & inside).sum() >= count:
            break
    return lattice


def _bilinear(field: np.ndarray, position: np.ndarray) -> np.ndarray:
    """At fractional node indices `(M, 2)`, from those of the four nodes that have a value."""
    position = np.where(np.abs(position - position.round()) < 1e-3, position.round(), position)
    corners = np.floor(position).astype(int) + np.array([[[0, 0]], [[0, 1]], [[1, 0]], [[1, 1]]])
    values = field[*np.moveaxis(corners % field.shape, -1, 0)]
    weights = (1 - np.abs(position - corners)).prod(-1) * np.isfinite(values)
    return (weights * np.nan_to_num(values)).sum(0) / np.where(weights.any(0), weights.sum(0), np.nan)
