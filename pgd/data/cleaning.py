"""The cases of a dataset that are fit to train on, with their gaps filled."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgd.data.dataset import FieldDataset
from pgd.data.filling import Pyramid
from pgd.errors import counted, listed

SURVEYED_CASES = 50_000  # trades the time before training against bad cases that go unseen
TYPICAL_CASES = 33  # their median is the typical case: trades memory against its steadiness
CACHE_BYTES = 1 << 28  # a smaller dataset stays in memory
PASS_VALUES = 2**21  # bounds the memory of one batch
MOST_GAPS = 0.98  # a case with a larger share is skipped: trades the number of cases against invented values
STRAY = 30.0  # in usual distances from the typical case: trades skipping real extremes against keeping corrupt cases
BLURS = (4, 3, 3, 2, 2, 1, 1)  # the pyramid's levels at which departures are told from the shared pattern, in turn


class CleanCases(torch.utils.data.Dataset[Tensor]):
    """Item `i` is case `kept[i]` of the dataset. A gap takes the `typical` value plus the departure from it nearby.

    Where there is an equation, a filled case would break it, so any case with a gap is skipped. `gap_share` is the
    share of the values that were filled, and `warnings` says what was done.
    """

    def __init__(self, dataset: FieldDataset) -> None:
        self.dataset, self.inside, self._cache = dataset, dataset.inside, dict[int, np.ndarray]()
        self.typical = self._typical()
        surveyed = np.array(spread(len(dataset), SURVEYED_CASES))
        nodes = self.inside.reshape(len(self.inside), -1).sum(1)
        gaps, distance = map(np.array, zip(*map(self._survey, surveyed.tolist()), strict=True))
        gappy = (gaps > (0 if dataset.problem.name else MOST_GAPS * nodes)).any(1)
        usual = np.quantile(distance if gappy.all() else distance[~gappy], 0.75, axis=0)
        stray = ((distance > STRAY * usual) & (usual > 0)).any(1)
        filled = gaps.any(1) & ~gappy & ~stray
        self.kept = np.setdiff1d(np.arange(len(dataset)), surveyed[gappy | stray])
        self.gap_share = float(gaps[filled].sum() / (nodes.sum() * max((~gappy & ~stray).sum(), 1)))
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
        if (gaps := np.isnan(values) & self.inside).any():
            values = np.where(gaps, self.typical + self.smoothed(values - self.typical), values)
        if case in self._cache:
            self._cache[case] = values
        return torch.from_numpy(values)

    def __setitem__(self, index: int, values: Tensor) -> None:
        """Keeps a better fill."""
        self._cache[int(self.kept[index])] = values.numpy()

    def seen(self, index: int) -> Tensor:
        """Which values of an item are the file's."""
        known = ~np.isnan(self.dataset.with_gaps(int(self.kept[index]))) if self.gap_share else self.inside
        return torch.from_numpy(known)

    def smoothed(self, fields: np.ndarray, blur: int = 0) -> np.ndarray:
        """`Pyramid.fill` for any stack of fields."""
        return self._pyramid.fill(fields.reshape(-1, self.inside[0].size).T, blur).T.reshape(fields.shape)

    @cached_property
    def _pyramid(self) -> Pyramid:
        return Pyramid(torch.cat(self.dataset.problem.grid.places(), 1).numpy())

    def _typical(self) -> np.ndarray:
        """The median of some cases. Where each node has other cases, it would show the edges of their gaps, so what
        is smooth in each case's departure is taken out first.
        """
        sample = np.stack([self.dataset.with_gaps(index) for index in spread(len(self.dataset), TYPICAL_CASES)])
        if not (np.isnan(sample) & self.inside).any():
            return np.median(sample, 0)
        typical = _median(sample)
        for blur in BLURS:
            typical = _median(np.stack([case - self.smoothed(case - typical, blur) for case in sample]))
        return np.where(self.inside, self.smoothed(typical), np.nan)

    def _survey(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """For each field, the number of gaps and the RMS distance from the typical case."""
        values = self.dataset.with_gaps(index)
        if len(self.dataset) * values.nbytes <= CACHE_BYTES:
            self._cache[index] = values
        anomaly = torch.from_numpy(values - self.typical).flatten(1)
        distance, gaps = anomaly.norm(dim=1) / anomaly.shape[1] ** 0.5, np.zeros(len(values), int)
        if not distance.isfinite().all():
            distance = anomaly.double().square_().nanmean(1).sqrt().nan_to_num()
            gaps = (np.isnan(values) & self.inside).reshape(len(values), -1).sum(1)
        return gaps, distance.numpy()


def spread(count: int, most: int) -> list[int]:
    """At most `most` evenly spread indices below `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def batches_of(cases: Any, most: int) -> Iterator[Tensor]:
    """At most `most` evenly spread cases, in batches."""
    for batch in torch.tensor(spread(len(cases), most)).split(max(1, PASS_VALUES // cases[0].numel())):
        yield torch.stack([cases[index] for index in batch.tolist()])


def _median(sample: np.ndarray) -> np.ndarray:
    """Over the first axis, of the values that there are."""
    values = torch.from_numpy(sample)
    return ((values.nanmedian(0).values - (-values).nanmedian(0).values) / 2).numpy()
