"""Fits how an archive's anomalies carry over in time, by the likelihood of held-out blocks of time."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from pgd.domain import Domain
from pgd.gaussian.kernel import Kernel
from pgd.geostat.covariance.fitting import Refit
from pgd.geostat.covariance.lagged import Dynamics, persistence, squared_distances, taper
from pgd.numerics.precision import full_precision

BLOCKS, ITERATIONS, SET_SIZE, LONGEST_GAP = 6, 40, 96, 8
DESIGNS = [(12, 8, 1, 0), (96, 6, 1, 0), (48, 2, 1, 0), (96, 1, 1, 0)]
DESIGNS += [(32, 3, 1, 3), (96, 4, 1, 2), (8, 12, 4, 0), (8, 12, 16, 0)]
"""The sets of `SET_SIZE` events whose likelihood is taken: so many values, at so many times, so many steps apart; and,
unless zero, from among so many times as many values round one of them. They stand for sensors that are fixed or move,
sparse or dense, and for sums over long times."""
LEAST_SHARE = 0.02
"""The covariance of one time keeps at least this share, as it alone allows for what the archive never showed."""
LEAST_GAIN, LEAST_CORRELATION, LEAST_TAPER, LEAST_HORIZON, FURTHEST = 0.005, 0.1, 0.4, 4, 200
"""Times inform each other if that gains so much log-likelihood an event; and then while they are so correlated, or the
taper is so high, but within these many steps."""
JITTER = 1e-7


class HeldOut(NamedTuple):
    """Among some events, under the other blocks: `C`, the lagged products and the distances; and the `moments` seen."""

    spatial: Tensor
    products: Tensor
    distances: Tensor
    moments: Tensor


@full_precision()
def fit_dynamics(
    refit: Refit, steps: Tensor, values: Tensor, domain: Domain, covariance_of: Callable[[Tensor], Kernel]
) -> tuple[Dynamics, float]:
    """`refit` gives the anomalies `(N, V)` of these `values`, which lie at the whole `steps (N,)`, which rise.

    `covariance_of` some of them gives their `C`, on the same values. Also gives the horizon: the steps over which a
    time informs another, or zero if held-out times are no likelier together than each alone.
    """
    everyone, source, sets = torch.arange(len(steps)), torch.Generator().manual_seed(0), list[HeldOut]()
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
        for which, lags, seen in _held_out(anomalies[block], steps[block], known, varying, source):
            events = known.events(which, lags.double(), torch.float64)
            among = spatial.entries(which, which)
            products = events.history @ events.history.T
            sets.append(HeldOut(among, products, squared_distances(events, events), seen.T @ seen / len(seen)))
    extent = max(float((space.amax(0) - space.amin(0)).max()) for space in places)
    fitted = dynamics(refit(everyone), everyone, **_fit(sets, max(extent, 1), len(steps)))
    if _gain(sets, fitted) < LEAST_GAIN:
        return fitted, 0.0
    lags = torch.arange(min(len(steps), FURTHEST) + 1)
    # What travels is soon unlike itself at one place, and still known elsewhere while the taper lets it be.
    travelling = taper(torch.stack([0 * lags, 0 * lags, lags**2]).float(), fitted.weights, fitted.lengths) > LEAST_TAPER
    informed = travelling | (fitted.correlation(lags).abs() > LEAST_CORRELATION)
    return fitted, float(max([LEAST_HORIZON, *lags[informed].tolist()]))


def _gain(sets: list[HeldOut], fitted: Dynamics) -> float:
    """The log-likelihood of an event that the covariance between times adds."""

    def loss(matrix: Tensor, moments: Tensor) -> float:
        matrix = matrix + JITTER * torch.eye(len(matrix))
        return float(torch.linalg.solve(matrix, moments).trace() + matrix.logdet()) / (2 * len(matrix))

    gains = [0.0]
    for spatial, products, distances, moments in (entry for entry in sets if entry.distances[2].any()):
        matrix = spatial * fitted.persistence(distances[2].sqrt())
        matrix += products * taper(distances, fitted.weights, fitted.lengths)
        gains.append(loss(matrix * (distances[2] < 0.5), moments) - loss(matrix, moments))
    return sum(gains) / len(gains)


def _held_out(
    cases: Tensor, steps: Tensor, known: Dynamics, varying: Tensor, source: torch.Generator
) -> Iterator[tuple[Tensor, ...]]:
    """For each design that fits the block: its values, their lags, and the anomalies there, `(start, event)`."""
    places, steps = torch.cat([known.across, known.along], 1)[varying], steps.contiguous()
    for count, times, stride, near in DESIGNS:
        times = min(times, 1 + len(steps) // 2 // stride)
        wanted = steps[:, None] + stride * torch.arange(times)
        found = torch.searchsorted(steps, wanted).clamp(max=len(steps) - 1)
        found = found[(steps[found] == wanted).all(1)]
        if not len(found) or (stride > 1 and times < 3):
            continue
        chosen = torch.randperm(len(places), generator=source)
        if near:
            chosen = (places - places[chosen[0]]).norm(dim=1).argsort()[: near * count]
            chosen = chosen[torch.randperm(len(chosen), generator=source)]
        chosen = varying[chosen[:count]]
        events = torch.randperm(len(chosen) * times, generator=source)[:SET_SIZE]
        which, time = chosen[events // times], events % times
        yield which, stride * time, cases[found[:, time], which].double()


def _fit(sets: list[HeldOut], extent: float, cases: int) -> dict[str, Tensor]:
    by_size = [[entry for entry in sets if len(entry.moments) == size] for size in {len(e.moments) for e in sets}]
    groups = [HeldOut(*(torch.stack(part, -3) for part in zip(*group, strict=True))) for group in by_size]
    lags = [group.distances[2].sqrt().round().long() for group in groups]
    every_lag = torch.arange(1 + max(int(lag.max()) for lag in lags)).double()
    starts = {
        "weights": [0.1, 0.2, 0.1],
        "lengths": [[extent / 16] * 2 + [2], [extent / 6] * 2 + [4], [extent / 2] * 2 + [10]],
        "shares": [0.03, 0.1, 0.1, 0.15, 0.15],
        "durations": [0.5, 4, 30, 1.5, 4],
    }
    first = {name: torch.tensor(start).double().log() for name, start in starts.items()}
    logs = {name: start.clone().requires_grad_() for name, start in first.items()}

    def current() -> dict[str, Tensor]:
        found = {name: log.clamp(-12, 12).exp() for name, log in logs.items()}
        # The record wraps round, so its taper must have fallen to nothing by then.
        limit = torch.tensor([0, 0, 4 / cases])
        return found | {
            "lengths": 1 / (1 / found["lengths"] + limit),
            "shares": found["shares"] + LEAST_SHARE / len(found["shares"]),
        }

    def loss() -> Tensor:
        optimiser.zero_grad()
        found = current()
        total = 1e-3 * torch.stack([(logs[name] - first[name]).square().sum() for name in logs]).sum()
        fading = persistence(every_lag, found["shares"], found["durations"])
        for group, lag in zip(groups, lags, strict=True):
            matrix = group.spatial * fading[lag] + group.products * taper(
                group.distances, found["weights"], found["lengths"]
            )
            with torch.no_grad():  # the gradient of log det K + tr(K^-1 S) is K^-1 - K^-1 S K^-1
                factor = torch.linalg.cholesky(matrix + JITTER * torch.eye(matrix.shape[-1]))
                inverse = torch.cholesky_inverse(factor)
                value = (inverse * group.moments).sum() + 2 * factor.diagonal(dim1=1, dim2=2).log().sum()
            linear = ((inverse - inverse @ group.moments @ inverse) * matrix).sum()
            total = total + (value + linear - linear.detach()) / (matrix.shape[-1] * BLOCKS)
        total.backward()
        return total

    optimiser = torch.optim.LBFGS(list(logs.values()), max_iter=ITERATIONS, line_search_fn="strong_wolfe")
    with torch.enable_grad():
        optimiser.step(loss)
    return {name: part.detach().float() for name, part in current().items()}
