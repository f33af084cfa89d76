"""The cases of a dataset that are fit to train on, with their gaps filled."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgd.data.dataset import FieldDataset
from pgd.errors import counted, listed

SURVEYED_CASES, TYPICAL_CASES, CACHE_BYTES = 50_000, 33, 1 << 28
PASS_VALUES = 2**21
MOST_GAPS, STRAY = 0.5, 30.0
"""A case is skipped with a larger share of gaps, or so many times further from a typical case than most are."""


class CleanCases(torch.utils.data.Dataset[Tensor]):
    """Item `i` is case `kept[i]` of the dataset. Where there is an equation, a filled case would break it, so any
    case with a gap is skipped. `warnings` says what was done.
    """

    def __init__(self, dataset: FieldDataset) -> None:
        self.dataset, self.inside, self._cache = dataset, dataset.inside, dict[int, np.ndarray]()
        sample = np.stack([dataset.with_gaps(index) for index in spread(len(dataset), TYPICAL_CASES)])
        with warnings.catch_warnings(action="ignore"):  # of nodes without any value
            median = np.nanmedian(sample, 0) if np.isnan(sample).any() else np.median(sample, 0)
        self.typical = _fill(median, np.zeros_like(median), self.inside)
        surveyed = np.array(spread(len(dataset), SURVEYED_CASES))
        gaps, distance = map(np.array, zip(*map(self._survey, surveyed.tolist()), strict=True))
        usual = np.quantile(distance, 0.75, axis=0)
        stray = ((distance > STRAY * usual) & (usual > 0)).any(1)
        gappy = gaps.max(1) > (0 if dataset.problem.name else MOST_GAPS * self.inside.sum((1, 2)).min())
        filled = gaps.any(1) & ~gappy & ~stray
        self.kept = np.setdiff1d(np.arange(len(dataset)), surveyed[gappy | stray])
        findings = (
            (filled, f"filled {counted(int(gaps[filled].sum()), 'missing value')} from their surroundings in {{}}"),
            (gappy, "skipped {} for missing values"),
            (stray & ~gappy, f"skipped {{}} for lying {STRAY:.0f} times further out than the others"),
        )
        self.warnings = [
            f"{dataset.sources[0].path}: {text.format(counted(int(which.sum()), 'case'))} "
            f"(case {listed(surveyed[which].tolist(), 5)})."
            for which, text in findings
            if which.any()
        ]

    def __len__(self) -> int:
        return len(self.kept)

    def __getitem__(self, index: int) -> Tensor:
        case = int(self.kept[index])
        values = self._cache[case] if case in self._cache else self.dataset.with_gaps(case)
        values = _fill(values, self.typical, self.inside)
        if case in self._cache:
            self._cache[case] = values
        return torch.from_numpy(values)

    def _survey(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """For each field, the number of gaps and the distance from the typical case."""
        values = self.dataset.with_gaps(index)
        if len(self.dataset) * values.nbytes <= CACHE_BYTES:
            self._cache[index] = values
        anomaly = torch.from_numpy(values - self.typical).flatten(1)
        distance, gaps = anomaly.norm(dim=1), np.zeros(len(values), int)
        if not distance.isfinite().all():
            distance, gaps = anomaly.double().nan_to_num().norm(dim=1), (np.isnan(values) & self.inside).sum((1, 2))
        return gaps, distance.numpy()


def spread(count: int, most: int) -> list[int]:
    """At most so many evenly spread indices."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def batches_of(cases: Any, most: int) -> Iterator[Tensor]:
    """At most `most` evenly spread cases, in batches."""
    for batch in torch.tensor(spread(len(cases), most)).split(max(1, PASS_VALUES // cases[0].numel())):
        yield torch.stack([cases[index] for index in batch.tolist()])


def _fill(values: np.ndarray, typical: np.ndarray, inside: np.ndarray, sweeps: int = 12) -> np.ndarray:
    """A gap takes the typical value plus the departure from it nearby: the nearest one, then smoothed."""
    gaps = np.isnan(values) & inside
    if not gaps.any():
        return values
    from scipy.ndimage import distance_transform_edt, uniform_filter

    filled = values.copy()
    for field, usual, own in zip(filled, typical, gaps, strict=True):
        nearest = distance_transform_edt(np.isnan(field), return_distances=False, return_indices=True)
        anomaly = np.nan_to_num((field - usual)[tuple(nearest)])
        for _ in range(sweeps):
            anomaly[own] = uniform_filter(anomaly, 3, mode="nearest")[own]
        field[own] = (usual + anomaly)[own]
    return filled
