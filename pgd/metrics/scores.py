"""torchmetrics classes. Each is the mean over cases of a score for each case, and knows its standard error."""

import math
from typing import Any, TypeGuard

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor
from torchmetrics import Metric

WITHOUT_FLOAT64 = ("mps",)  # Apple's GPUs


def _lacks_float64(value: Any) -> TypeGuard[Tensor]:
    return isinstance(value, Tensor) and value.device.type in WITHOUT_FLOAT64


class CaseMean(Metric):
    """`update(values (case,))`."""

    full_state_update = False
    areas: Tensor | None = None
    total: Tensor
    squares: Tensor
    count: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for name in ("total", "squares", "count"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def per_case(self, *arguments: Any) -> Tensor:
        return arguments[0]

    def update(self, *arguments: Any, areas: Tensor | None = None) -> None:
        self.areas, *given = (part.cpu() if _lacks_float64(part) else part for part in (areas, *arguments))
        self.add(self.per_case(*given).double())

    def _apply(self, fn: Any, *others: Any, **options: Any) -> Any:
        """A Trainer moves its module's metrics. These stay on the CPU if the device could not hold their sums."""
        return self if _lacks_float64(fn(torch.zeros(()))) else super()._apply(fn, *others, **options)

    def add(self, scores: Tensor) -> None:
        """Takes in cases that are already scored."""
        self.latest, self._computed, self._update_count = scores, None, self._update_count or 1
        self.total, self.squares = self.total + scores.sum(), self.squares + scores.square().sum()
        self.count = self.count + len(scores)

    def compute(self) -> Tensor:
        return self.total / self.count

    def standard_error(self) -> float:
        """Over the cases of all ranks, so each must call it, as with `compute`. Zero for a single case."""
        with self.sync_context(self.dist_sync_fn, should_sync=self.sync_on_compute):
            variance = (self.squares - self.total**2 / self.count).clamp(min=0) / (self.count - 1).clamp(min=1)
            return (variance / self.count).sqrt().item()


class FieldScore(CaseMean):
    """`update(estimate, truth)`, with `truth (case, x, y)` and `estimate (case, x, y)` or `(case, draw, x, y)`.

    The nodes count alike, or in proportion to `areas=`, which has the shape of one field.
    """

    def per_case(self, *arguments: Any) -> Tensor:
        estimate, truth, *options = arguments
        draws = estimate.double().reshape(len(truth), -1, truth[0].numel())
        return self.score(draws, truth.double().flatten(1)[:, None], *options)

    def over_nodes(self, values: Tensor) -> Tensor:
        """The mean over the last axis."""
        if self.areas is None:
            return values.double().mean(-1)
        return (values * self.areas.flatten().double()).sum(-1) / self.areas.double().sum()

    def score(self, draws: Tensor, truth: Tensor) -> Tensor:
        """`draws (case, draw, node)` and `truth (case, 1, node)` to `(case,)`."""
        raise NotImplementedError


class RelativeL2(FieldScore):
    """`|estimate - truth| / |truth|`, averaged over draws. Where the truth is all zero, the RMS error."""

    def score(self, draws: Tensor, truth: Tensor) -> Tensor:
        size, error = (self.over_nodes(field.square()).sqrt() for field in (truth, draws - truth))
        return (error / torch.where(size > 0, size, 1)).mean(1)


class RootMeanSquare(FieldScore):
    """In the field's units, averaged over draws."""

    def score(self, draws: Tensor, truth: Tensor) -> Tensor:
        return self.over_nodes((draws - truth).square()).sqrt().mean(1)


class ErrorRate(FieldScore):
    """The share of nodes on the wrong side of `threshold`, averaged over draws."""

    def __init__(self, threshold: float = 7.5, **options: Any) -> None:
        super().__init__(**options)
        self.threshold = threshold

    def score(self, draws: Tensor, truth: Tensor) -> Tensor:
        # A tie between the two values is half wrong.
        return self.over_nodes(1 - (draws - self.threshold).sign() * (truth - self.threshold).sign()).mean(1) / 2


class Brier(ErrorRate):
    """`mean((p - [truth > threshold])^2)`, where `p` is the share of draws above `threshold`."""

    def score(self, draws: Tensor, truth: Tensor) -> Tensor:
        share = (draws > self.threshold).double().mean(1)
        return self.over_nodes((share - (truth[:, 0] > self.threshold).double()).square())


class Coverage(FieldScore):
    """The share of nodes whose truth lies in `mean +- t std sqrt(1 + 1/n)`, the 90 % interval from `n` draws.

    `t` is Student's quantile. Nodes that are known exactly, such as walls, are left out.
    Values with the `exact_moments` have no sampling error, so their interval is the normal one.
    """

    def score(self, draws: Tensor, truth: Tensor, exact_moments: bool = False) -> Tensor:
        n = draws.shape[1]
        quantile = ndtri(0.95) if exact_moments else stdtrit(n - 1, 0.95) * math.sqrt(1 + 1 / n)
        width, error = quantile * draws.std(1), (draws.mean(1) - truth[:, 0]).abs()
        uncertain = torch.maximum(width, error) > 1e-6 * truth.abs().amax(2)
        return 1 - self.over_nodes(uncertain & (error > width)) / self.over_nodes(uncertain).clamp(min=1e-300)


class IntervalCoverage(FieldScore):
    """The share of nodes whose truth lies between two given ends, which take the place of the draws."""

    def score(self, draws: Tensor, truth: Tensor) -> Tensor:
        rounding = 1e-6 * truth.abs().amax(2)
        return self.over_nodes((draws[:, 0] - rounding <= truth[:, 0]) & (truth[:, 0] <= draws[:, 1] + rounding))


class CRPS(FieldScore):
    """`mean|X - truth| - mean|X - X'| / 2` over independent draws `X`, `X'`: the fair score, in the field's units.

    `update(draws, truth, True)` is for draws that are paired, `2k + 1` mirroring `2k`. Those two lie further apart than
    independent ones, and are left out of the second mean. A single pair has no others, and its distance is divided by
    `sqrt(2)`, which is exact for a Gaussian.
    """

    def score(self, draws: Tensor, truth: Tensor, paired: bool = False) -> Tensor:
        n = draws.shape[1]
        ranks = (2 * torch.arange(1, n + 1).to(draws) - n - 1)[:, None]
        distances, pairs = (ranks * draws.sort(1).values).sum(1), n * (n - 1) // 2
        if paired and n == 2:
            distances = distances / math.sqrt(2)
        elif paired:
            distances, pairs = distances - (draws[:, 1::2] - draws[:, : n - 1 : 2]).abs().sum(1), pairs - n // 2
        return self.over_nodes((draws - truth).abs().mean(1) - distances / max(1, 2 * pairs))


class EffectiveSampleSize(CaseMean):
    """`update(ess (case, draw, step))`, the ESS as a share of the population."""

    def per_case(self, *arguments: Any) -> Tensor:
        return arguments[0].double().flatten(1).mean(1)
