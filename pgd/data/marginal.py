"""Quantiles and chances from a posterior's draws, which allow for how few the draws are.

The 5 and 95 % points of eight draws hold the truth about 70 % of the time. Each kind here is instead the distribution
of one more draw, given those at hand, so that its 90 % interval holds 90 %.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from pgd.inference import CaseResult

MANY_DRAWS = 39  # from here on each end of the 90 % interval has a draw beyond it, so no shape needs to be assumed


@dataclass
class Marginal:
    """Of `draws (draw, ...)`, each entry on its own. This kind is for a single draw, which says nothing of either."""

    draws: np.ndarray

    def quantile(self, share: float) -> np.ndarray:
        return np.full(self.draws.shape[1:], np.nan)

    def above(self, value: float) -> np.ndarray:
        """The probability of lying above the value."""
        return np.full(self.draws.shape[1:], np.nan)


@dataclass
class Symmetric(Marginal):
    """`mean + std sqrt(1 + 1/n) t`, with Student's `t`; or normal, if the draws have the `exact` mean and variance."""

    exact: bool = False

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        widening = 1 if self.exact else math.sqrt(1 + 1 / len(self.draws))
        return self.draws.mean(0, np.float64), widening * self.draws.std(0, np.float64, ddof=1)

    def quantile(self, share: float) -> np.ndarray:
        mean, scale = self._moments
        return mean + scale * (ndtri(share) if self.exact else stdtrit(len(self.draws) - 1, share))

    def above(self, value: float) -> np.ndarray:
        mean, scale = self._moments
        with np.errstate(divide="ignore", invalid="ignore"):
            score = np.where((scale == 0) & (mean == value), -np.inf, (mean - value) / scale)
        return ndtr(score) if self.exact else stdtr(len(self.draws) - 1, score)


@dataclass
class Ranked(Marginal):
    """Any shape from `low` to `high`: one more draw lies below the i-th of n with probability `i / (n + 1)`.

    Beyond the outermost draws the tails are exponential. Each has the scale of the draws on its side of the median, so
    skewed draws get a skewed interval, and a node that is dry in every draw gets none.
    """

    low: float = -math.inf
    high: float = math.inf

    @cached_property
    def _sorted(self) -> np.ndarray:
        return np.sort(self.draws, 0)

    @cached_property
    def _tails(self) -> tuple[np.ndarray, np.ndarray]:
        ranked, half = self._sorted, len(self.draws) // 2
        below, above = ranked[half] - ranked[:half], ranked[-half:] - ranked[-half - 1]
        return below.mean(0, np.float64), above.mean(0, np.float64)

    def quantile(self, share: float) -> np.ndarray:
        ranked, count = self._sorted, len(self.draws)
        rank = share * (count + 1)
        if rank < 1:
            value = ranked[0] + self._tails[0] * math.log(rank)
        elif rank >= count:
            value = ranked[-1] - self._tails[1] * math.log(count + 1 - rank)
        else:
            value = ranked[int(rank) - 1] + rank % 1 * (ranked[int(rank)] - ranked[int(rank) - 1])
        return np.clip(value, self.low, self.high)

    def above(self, value: float) -> np.ndarray:
        ranked, count = self._sorted, len(self.draws)
        if not self.low <= value < self.high:
            return np.where(np.isnan(ranked[0]), np.nan, float(value < self.low))
        higher = (ranked > value).sum(0)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            gaps = ranked[0] - value, value - ranked[-1]
            under, over = (np.nan_to_num(np.exp(-gap / tail)) for gap, tail in zip(gaps, self._tails, strict=True))
        tails = over / (count + 1), 1 - under / (count + 1)
        chance = np.select([higher == 0, higher == count], tails, higher / count)
        return np.where(np.isnan(ranked[0]), np.nan, chance)


class TwoValued(Marginal):
    """Only values that were drawn, as often as they were."""

    def quantile(self, share: float) -> np.ndarray:
        return np.sort(self.draws, 0)[math.ceil(share * len(self.draws)) - 1]

    def above(self, value: float) -> np.ndarray:
        return np.where(np.isnan(self.draws[0]), np.nan, (self.draws > value).mean(0))


def marginal(result: CaseResult, field: str, draws: np.ndarray | None = None, at_points: bool = False) -> Marginal:
    """Of a field at its nodes; or of other `draws` that follow from it, as its mean, its peak or values `at_points`."""
    pointwise = at_points or draws is None
    draws = result.samples[field] if draws is None else draws
    if len(draws) == 1:
        return Marginal(draws)
    if field in result.levels:
        return TwoValued(draws) if pointwise else Ranked(draws, *result.levels[field])
    if field in result.bounds:
        low, high = result.bounds[field]
        return Ranked(draws, -math.inf if low is None else low, math.inf if high is None else high)
    exact = result.exact_moments and pointwise
    return Symmetric(draws, exact) if exact or len(draws) < MANY_DRAWS else Ranked(draws)
