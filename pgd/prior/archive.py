"""Fits the covariance of a short, correlated archive, by the likelihood of held-out blocks of time."""

import math

import torch
from torch import Tensor

from pgd.domain import Domain
from pgd.gaussian.tapered import (
    FAMILIES,
    LEADING,
    WHITE_SHARE,
    Pairs,
    Sites,
    TaperedCovariance,
    floor_std,
    minor_std,
    mix,
    pairs,
)
from pgd.numerics.precision import full_precision

BLOCKS, TAPERS, HELD_CASES, ITERATIONS = 6, 4, 96, 40
MOST_MODES, MOST_MODE_VALUES = 512, 2**25
SCATTERED, CLUSTERED = (12, 12, 12, 12, 40, 40, 200), 80
"""The sizes of the sets of nodes at which each block's likelihood is taken: at random, and round one node."""
WHITE_FLOOR = 1e-5


@full_precision()
def fit_archive(cases: Tensor, varying: Tensor, grid: Domain) -> TaperedCovariance:
    """`cases (N, V)` are normalised, in the order of time, on the values where `varying (C, X, Y)` is true."""
    values, places = varying.flatten().nonzero()[:, 0], grid.places()
    weights, lengths, white = _fit_mix(_held_out_sets(cases, values, places), places)
    mixed = TaperedCovariance(varying.shape, places, values=values, weights=weights, lengths=lengths, white=white)
    return with_cases(mixed, cases)


def with_cases(covariance: TaperedCovariance, cases: Tensor) -> TaperedCovariance:
    """The same mix, with the mean and the modes of these cases."""
    offset, rotation = cases.mean(0), _rotation(_gram(cases), cases.shape[1])
    modes = torch.cat([rotation.float() @ (part - part.mean(0)) for part in cases.split(4096, 1)], 1)
    kept = {name: getattr(covariance, name) for name in ("values", "weights", "lengths", "white")}
    return TaperedCovariance(
        covariance.shape, (covariance.across, covariance.along), offset=offset, modes=modes, **kept
    )


def _gram(cases: Tensor) -> Tensor:
    gram = torch.zeros(len(cases), len(cases), dtype=torch.float64)
    for part in cases.split(4096, 1):
        gram += part @ part.T
    return gram


def _rotation(gram: Tensor, values: int) -> Tensor:
    """`(K, N)`, which turns the cases whose products are `gram` into their strongest modes."""
    centred = gram - gram.mean(0) - gram.mean(1, keepdim=True) + gram.mean()
    kept = max(1, min(len(gram) - 1, values, MOST_MODES, MOST_MODE_VALUES // values))
    return torch.linalg.eigh(centred).eigenvectors.flip(1)[:, :kept].T / math.sqrt(max(len(gram) - 1, 1))


def _held_out_sets(cases: Tensor, values: Tensor, places: tuple[Tensor, Tensor]) -> list[tuple[Pairs, Tensor]]:
    """For each size of set: the pairs under the other blocks, `(4, set, n, n)`, and the held-out second moments."""
    gram, source, everyone = _gram(cases), torch.Generator().manual_seed(0), torch.arange(len(cases))
    node, channel = values % len(places[0]), values // len(places[0])
    where = torch.cat(places, 1)[node]
    found: dict[int, list[tuple[Pairs, Tensor]]] = {}
    for block in everyone.tensor_split(min(BLOCKS, len(cases))):
        others = everyone[(everyone < block[0]) | (everyone > block[-1])]
        rotation = _rotation(gram[others][:, others], len(values))
        minor = rotation[LEADING:]
        typical = ((minor @ gram[others][:, others]) * minor).sum() / len(values)
        held = block[torch.linspace(0, len(block) - 1, min(HELD_CASES, len(block))).long()]
        sets = [torch.randperm(len(values), generator=source)[:size] for size in SCATTERED]
        near = (where - where[sets[0][0]]).norm(dim=1).argsort()[: 2 * CLUSTERED]
        for own in [*sets, near[torch.randperm(len(near), generator=source)[:CLUSTERED]]]:
            seen = cases[:, own].double()
            seen -= seen[others].mean(0)
            modes = rotation @ seen[others]
            floor = floor_std(minor_std(modes) ** 2, typical)
            sites = Sites(modes, channel[own], *(space[node[own]] for space in places), floor)
            found.setdefault(len(own), []).append((pairs(sites, sites), seen[held].T @ seen[held] / len(held)))
    return [
        (
            Pairs(*(torch.stack(part, 1) for part in zip(*(own for own, _ in group), strict=True))),
            torch.stack([moment for _, moment in group]),
        )
        for group in found.values()
    ]


def _fit_mix(sets: list[tuple[Pairs, Tensor]], places: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """The weights, the lengths, and the white variance. Lengths start on a ladder from the spacing to the extent."""
    extent = max(float((space.amax(0) - space.amin(0)).max()) for space in places)
    ladder = torch.linspace(math.log(min(3, extent / 2)), math.log(extent / 2), TAPERS)[:, None].expand(-1, 2)
    start = torch.tensor([0.2, 0.2, 0.02, 1e-3]).log()[:, None].expand(FAMILIES, 1 + TAPERS)
    starts = [start.double(), ladder.double(), torch.tensor(-7.0).double()]
    logs = [part.clone().requires_grad_() for part in starts]

    def current() -> tuple[Tensor, Tensor, Tensor]:
        weights, lengths, white = (part.clamp(-20, 12).exp() for part in logs)
        return weights, lengths, white + WHITE_FLOOR

    def loss() -> Tensor:
        optimiser.zero_grad()
        weights, lengths, white = current()
        total = (
            1e-4 * torch.stack([(part - first).square().sum() for part, first in zip(logs, starts, strict=True)]).sum()
        )
        for given, moments in sets:
            size = moments.shape[-1]
            factor = torch.linalg.cholesky(
                mix(given, weights, lengths) + (white + WHITE_SHARE * given.products[-1]) * torch.eye(size)
            )
            fit = (torch.cholesky_inverse(factor) * moments).sum((1, 2))
            total = total + (fit + 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1)).mean() / size
        total.backward()
        return total

    optimiser = torch.optim.LBFGS(logs, max_iter=ITERATIONS, line_search_fn="strong_wolfe")
    with torch.enable_grad():
        optimiser.step(loss)
    weights, lengths, white = (part.detach().float() for part in current())
    return weights, lengths, white
