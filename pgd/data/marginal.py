"""Quantiles and chances from a posterior's draws, which allow for how few the draws are.

The 5 and 95 % points of eight draws hold the truth about 70 % of the time. Each kind here is instead the distribution
of one more draw, given those at hand, so that its 90 % interval holds 90 %. Where the method knows the distribution,
that is used instead.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from pgd.inference import CaseResult
from pgd.inference.moments import SCORES

MANY_DRAWS = 39  # from here on each end of the 90 % interval has a draw beyond it, so no shape needs to be assumed

Interpolation = Callable[[np.ndarray], np.ndarray]  # from fields `(n, ...)` to their values at points, `(n, point)`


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
    """`mean + scale t`, with Student's `t` of these degrees of `freedom`. With infinitely many, it is normal."""

    mean: np.ndarray
    scale: np.ndarray
    freedom: float = math.inf

    def quantile(self, share: float) -> np.ndarray:
        return self.mean + self.scale * (ndtri(share) if math.isinf(self.freedom) else stdtrit(self.freedom, share))

    def above(self, value: float) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            score = np.where((self.scale == 0) & (self.mean == value), -np.inf, (self.mean - value) / self.scale)
        return ndtr(score) if math.isinf(self.freedom) else stdtr(self.freedom, score)


class Tabulated(Marginal):
    """Known exactly: in place of draws, it holds the quantiles at the normal `SCORES`, and is linear between them."""

    def quantile(self, share: float) -> np.ndarray:
        row, part = divmod(float(np.interp(ndtri(share), SCORES[:-1], range(len(SCORES) - 1))), 1)
        return self.draws[int(row)] + part * (self.draws[int(row) + 1] - self.draws[int(row)])

    def above(self, value: float) -> np.ndarray:
        below = (self.draws <= value).sum(0)
        row = (below - 1).clip(0, len(SCORES) - 2)
        low, high = (np.take_along_axis(self.draws, at[None], 0)[0] for at in (row, row + 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            part = np.where(
                (low == value) & (self.draws[0] == value), 0.5, (value - low) / (high - low)
            )  # a bound is left somewhere between two
        chance = ndtr(-(SCORES[row] + part * (SCORES[1] - SCORES[0])))
        return np.select([np.isnan(low), below == 0, below == len(SCORES)], [np.nan, 1, 0], chance)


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


def marginal(
    result: CaseResult, field: str, draws: np.ndarray | None = None, at: Interpolation | None = None
) -> Marginal:
    """Of a field at its nodes, or `at` points between them; or of other `draws` that follow from it, as its peak."""
    pointwise = draws is None
    if draws is None:
        draws = at(result.samples[field]).astype(float) if at else result.samples[field]
        if field in result.quantiles and at:
            mean, quantiles = at(result.mean[field][None]), at(result.quantiles[field])
            return Tabulated(quantiles - (1 - _narrowing(result, field, at)) * (quantiles - mean))
        if field in result.quantiles:
            return Tabulated(result.quantiles[field])
        if is_gaussian(result, field):
            return Symmetric(draws, *moments(result, field, at))
    if len(draws) == 1:
        return Marginal(draws)
    if field in result.levels:
        return TwoValued(draws) if pointwise else Ranked(draws, *result.levels[field])
    if field in result.bounds:
        low, high = result.bounds[field]
        return Ranked(draws, -math.inf if low is None else low, math.inf if high is None else high)
    if (count := len(draws)) >= MANY_DRAWS:
        return Ranked(draws)
    scale = math.sqrt(1 + 1 / count) * draws.std(0, np.float64, ddof=1)
    return Symmetric(draws, draws.mean(0, np.float64), scale, count - 1)


def is_gaussian(result: CaseResult, field: str) -> bool:
    """Whether the field's mean and standard deviation are exact, and say all about each node."""
    shaped = field in result.levels or field in result.bounds or field in result.quantiles
    return result.exact_moments and field in result.fields and not shaped


def moments(result: CaseResult, field: str, at: Interpolation | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation, at the nodes or `at` points."""
    mean, std = both = np.stack([result.mean[field], result.std[field]]).astype(float)
    if at:
        mean, std = at(both)
        std = std * _narrowing(result, field, at)
    return mean, std


def _narrowing(result: CaseResult, field: str, at: Interpolation) -> np.ndarray:
    """The spread at each point over that of its nodes, by the draws: 1 on a node, and 0 at an exact reading."""
    draws = result.samples[field].astype(float)
    of_nodes = at(draws.std(0)[None])[0]
    return np.divide(at(draws).std(0), of_nodes, out=np.ones_like(of_nodes), where=of_nodes > 0)
