"""Fits how an archive's anomalies carry over in time, by the likelihood of held-out blocks of time."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from pgd.domain import Domain
from pgd.gaussian.kernel import Kernel
from pgd.geostat.covariance.fitting import Refit, extent_of
from pgd.geostat.covariance.lagged import Dynamics, persistence, squared_distances, taper
from pgd.geostat.covariance.likelihood import deviance, fit_positive
from pgd.inference.contest import contest
from pgd.numerics import full_precision

BLOCKS = 6  # held out in turn; more would be too short for long lags
ITERATIONS = 40  # of L-BFGS, which bounds the time
SET_SIZE = 96  # events whose joint likelihood is taken, at a cost that grows as its cube
LONGEST_GAP = 8  # steps; the record shortens longer gaps to this, to save memory
# `(count, times, stride, near)`: a set has `count` values at `times` times, `stride` steps apart; and, unless `near` is
# zero, from among the `near * count` round one of them. They stand for sensors that are fixed or move, sparse or dense,
# and for sums over long times.
DESIGNS = [(12, 8, 1, 0), (96, 6, 1, 0), (48, 2, 1, 0), (96, 1, 1, 0)]
DESIGNS += [(32, 3, 1, 3), (96, 4, 1, 2), (8, 12, 4, 0), (8, 12, 16, 0)]
LEAST_SHARE = 0.02  # that the covariance of one time keeps, as it alone allows for what the archive never showed
LEAST_GAIN = 0.005  # in log-likelihood an event; for less, kriging from other times is not worth its cost
LEAST_CORRELATION = 0.1  # a time informs another while they are this correlated; less widens every window
LEAST_TAPER = 0.4  # or while the taper is this high
LEAST_HORIZON = 4  # steps, if times inform each other at all
FURTHEST = 200  # steps, at most


class HeldOut(NamedTuple):
    """Among some events, under the other blocks: `C`, the lagged products and the distances; and the `moments` seen."""

    spatial: Tensor
    products: Tensor
    distances: Tensor
    moments: Tensor

    def loss(self, fading: Tensor, weights: Tensor, lengths: Tensor, kept: Tensor | int = 1) -> Tensor:
        """The `deviance` under `(C fading + products taper) kept`, entry by entry."""
        matrix = (self.spatial * fading + self.products * taper(self.distances, weights, lengths)) * kept
        return deviance(matrix + 1e-7 * torch.eye(matrix.shape[-1]), self.moments)


@full_precision()
def fit_dynamics(
    refit: Refit, steps: Tensor, values: Tensor, domain: Domain, covariance_of: Callable[[Tensor], Kernel]
) -> tuple[Dynamics, float]:
    """`refit` gives the anomalies `(N, V)` of these `values`, which lie at the whole `steps (N,)`, which rise.

    `covariance_of` some of them gives their `C`, on the same values. Also gives the horizon: the steps over which a
    time informs another, or zero if held-out times are no likelier together than each alone.
    """
    everyone, source, by_block = torch.arange(len(steps)), torch.Generator().manual_seed(0), list[list[HeldOut]]()
    places, varying = domain.places(), refit(everyone).any(0).nonzero()[:, 0]
    slots = torch.cat([steps[:1] * 0, steps.diff().clamp(max=LONGEST_GAP + 1).cumsum(0)])

    def dynamics(anomalies: Tensor, cases: Tensor, **fitted: Tensor) -> Dynamics:
        record = anomalies.new_zeros(int(slots[-1]) + 1 + LONGEST_GAP, len(values))
        record[slots[cases]] = anomalies[cases] / math.sqrt(len(cases))
        return Dynamics(places, values=values, record=record, **fitted)

    for block in everyone.tensor_split(BLOCKS):
        others = everyone[(everyone < block[0]) | (everyone > block[-1])]
        anomalies = refit(others)
        known, spatial = dynamics(anomalies, others), covariance_of(anomalies[others])
        by_block.append(sets := [])
        for which, lags, seen in _held_out(anomalies[block], steps[block], known, varying, source):
            events = known.events(which, lags.double(), torch.float64)
            among, products = spatial.entries(which, which), events.history @ events.history.T
            sets.append(HeldOut(among, products, squared_distances(events, events), seen.T @ seen / len(seen)))
    fitted = dynamics(refit(everyone), everyone, **_fit(sum(by_block, []), max(extent_of(places), 1), len(steps)))
    if not _likelier_together(by_block, fitted):
        return fitted, 0.0
    lags = torch.arange(min(len(steps), FURTHEST) + 1)
    # What travels is soon unlike itself at one place, and still known elsewhere while the taper lets it be.
    travelling = taper(torch.stack([0 * lags, 0 * lags, lags**2]).float(), fitted.weights, fitted.lengths) > LEAST_TAPER
    informed = travelling | (fitted.correlation(lags).abs() > LEAST_CORRELATION)
    return fitted, float(max([LEAST_HORIZON, *lags[informed].tolist()]))


def _likelier_together(by_block: list[list[HeldOut]], fitted: Dynamics) -> bool:
    """The contest of the fitted covariance with the same one between equal times only."""

    def losses(entry: HeldOut) -> Tensor:
        lags = entry.distances[2].sqrt()
        loss = partial(entry.loss, fitted.persistence(lags), fitted.weights, fitted.lengths)
        return torch.stack([loss(), loss(lags < 0.5)]) / 2

    lagged = [[losses(entry) for entry in sets if entry.distances[2].any()] for sets in by_block]
    means = [torch.stack(block).mean(0) for block in lagged if block]
    if not means:
        return False
    together, apart = torch.stack(means, 1)
    return contest(together, apart, LEAST_GAIN, unit=1.0).won


def _held_out(
    cases: Tensor, steps: Tensor, known: Dynamics, varying: Tensor, source: torch.Generator
) -> Iterator[tuple[Tensor, ...]]:
    """For each design that fits the block: its values, their lags, and the anomalies there, `(start, event)`."""
    places, steps = torch.cat([known.across, known.along], 1)[varying], steps.contiguous()
    for count, times, stride, near in DESIGNS:
        times = min(times, 1 + len(steps) // 2 // stride)
        wanted = steps[:, None] + stride * torch.arange(times)
        rows = torch.searchsorted(steps, wanted).clamp(max=len(steps) - 1)
        rows = rows[(steps[rows] == wanted).all(1)]
        if not len(rows) or (stride > 1 and times < 3):
            continue
        chosen = torch.randperm(len(places), generator=source)
        if near:
            chosen = (places - places[chosen[0]]).norm(dim=1).argsort()[: near * count]
            chosen = chosen[torch.randperm(len(chosen), generator=source)]
        chosen = varying[chosen[:count]]
        events = torch.randperm(len(chosen) * times, generator=source)[:SET_SIZE]
        which, time = chosen[events // times], events % times
        yield which, stride * time, cases[rows[:, time], which].double()


def _fit(sets: list[HeldOut], extent: float, cases: int) -> dict[str, Tensor]:
    by_size = [[entry for entry in sets if len(entry.moments) == size] for size in {len(e.moments) for e in sets}]
    groups = [HeldOut(*(torch.stack(part, -3) for part in zip(*group, strict=True))) for group in by_size]
    lags = [group.distances[2].sqrt().round().long() for group in groups]
    every_lag = torch.arange(1 + max(int(lag.max()) for lag in lags)).double()
    weights, shares, durations = [0.1, 0.2, 0.1], [0.03, 0.1, 0.1, 0.15, 0.15], [0.5, 4, 30, 1.5, 4]
    lengths = [[extent / 16] * 2 + [2], [extent / 6] * 2 + [4], [extent / 2] * 2 + [10]]
    log_starts = [torch.tensor(start).double().log() for start in (weights, lengths, shares, durations)]

    def bounded(weights: Tensor, lengths: Tensor, shares: Tensor, durations: Tensor) -> dict[str, Tensor]:
        # The record wraps round, so its taper must have fallen to nothing by then.
        lengths = 1 / (1 / lengths + torch.tensor([0, 0, 4 / cases]))
        return dict(weights=weights, lengths=lengths, shares=shares + LEAST_SHARE / len(shares), durations=durations)

    def loss(*parameters: Tensor) -> Tensor:
        weights, lengths, shares, durations = bounded(*parameters).values()
        fading = persistence(every_lag, shares, durations)
        losses = [group.loss(fading[lag], weights, lengths) for group, lag in zip(groups, lags, strict=True)]
        return torch.cat(losses).sum() / BLOCKS

    fitted = fit_positive(loss, log_starts, pull=1e-3, log_range=(-12, 12), iterations=ITERATIONS)
    return {name: part.float() for name, part in bounded(*fitted).items()}
