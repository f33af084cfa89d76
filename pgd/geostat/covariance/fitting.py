"""Fits the covariance of a short, correlated archive, by the likelihood of held-out blocks of time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pgd.domain import Domain
from pgd.gaussian.modes import MOST_MODE_VALUES
from pgd.geostat.covariance.families import LEADING, WHITE_SHARE, Pairs, Sites, floor_std, minor_std, pairs, terms
from pgd.geostat.covariance.likelihood import deviance, fit_positive
from pgd.geostat.covariance.tapered import TaperedCovariance
from pgd.geostat.gaps.unseen import unseen_variance
from pgd.numerics import full_precision

BLOCKS = 6  # held out in turn; more would be shorter, and more like their neighbours
TAPERS = 4  # lengths in the blend; each adds to the cost of every entry
HELD_CASES = 96  # the most cases of a block that are scored
ITERATIONS = 40  # of L-BFGS, which bounds the time
MOST_MODES = 512  # each adds to the cost of every entry
SETS = ((12, None),) * 4 + ((40, None), (40, None), (200, None), (80, 160))  # `(count, nearest)` for `some_nodes`
GAPPY_SETS = ((16, None), (96, None), (48, 1500), (48, 100))  # for each case, as with gaps no two share their nodes
GAPPY_CASES = 8  # the most cases of a block that have those sets, which bounds the time
WHITE_FLOOR = 1e-5  # keeps exact readings from making the covariance singular
ROUGH_FLOOR = 0.2  # the few sets seldom meet a front, so they ask for less roughness than dense readings need
FEW_MODES = 64  # the most that an archive may have and still be called of low rank; those of weather have hundreds
CLOSED = 1e-3  # new cases with less of their minor variance outside those modes bring no fronts; real ones have 0.05
TRUSTED_COUNT = 8  # views of a node that earn the modes half their weight; 4 and 16 fill validation pixels worse
GRAM_VALUES = 8192  # the most values from which each block's modes are found anew, which bounds the time
Refit = Callable[[Tensor], Tensor]
"""From the positions of some cases, all the cases' anomalies from a mean that was fitted to those alone."""


class HeldOut(NamedTuple):
    """Sets of `n` nodes: their `pairs (5, set, n, n)` under the other blocks, their `roughness (set, n)`, and the
    second `moments (set, n, n)` of the block itself."""

    pairs: Pairs
    roughness: Tensor
    moments: Tensor

    def covariance(self, weights: Tensor, lengths: Tensor, white: Tensor, share: Tensor) -> Tensor:
        nugget = white + share * self.roughness + WHITE_SHARE * self.pairs.products[-1].diagonal(dim1=1, dim2=2)
        return terms(self.pairs, weights, lengths).sum(0) + nugget.diag_embed()


@full_precision()
def fit_archive(
    cases: Tensor, varying: Tensor, grid: Domain, seen: Tensor | None = None, refit: Refit | None = None
) -> TaperedCovariance:
    """`cases (N, V)` are normalised, in the order of time, on the values where `varying (C, ...)` is true.

    If they had gaps, `seen (N, V)` is false on what was filled, and only the rest judges the fit. If they are
    anomalies from a fitted mean, `refit` gives them anew for each held-out block, which must have no part in that mean.
    """
    values = varying.flatten().nonzero()[:, 0]
    bare = TaperedCovariance(varying.shape, grid.places(), values=values)
    sample = with_cases(bare, cases)
    roughness = _roughness(sample)
    sets = _held_out_sets(bare, cases, seen, roughness, refit)
    least_share = ROUGH_FLOOR * (min(1, _novelty(cases) / CLOSED) if seen is None else 1)
    weights, lengths, white, share = _fit_mix(sets, extent_of((bare.across, bare.along)), least_share)
    if seen is None and len(cases) > 3 * LEADING:
        # Likelihood can ask for a level far freer than the archive's minor modes. It then floods a tidal bay's banks.
        weights[3, 0].clamp_(max=sample.minor.square().mean())
    fitted = sample.changed(weights=weights, lengths=lengths, white=white, rough=share * roughness)
    return fitted if seen is None else with_cases(_cautious(fitted, seen), cases, seen)


def trust_in_modes(seen: Tensor) -> float:
    """From 0 to 1, by how often a usual node was seen."""
    return 1 / (1 + (TRUSTED_COUNT / _usual_count(seen)) ** 2)


def _usual_count(seen: Tensor) -> float:
    return int(seen.count_nonzero()) / seen.shape[1]


def _cautious(fitted: TaperedCovariance, seen: Tensor) -> TaperedCovariance:
    """For a node that was seen `n` times, where the fit itself is a guess and the modes are mostly fills.

    The modes hand the weight that they are not trusted with to the stationary family. All weights
    grow by `(n + 1) / (n - 1)`, as the variance of a prediction does when it is estimated from `n` values.
    """
    count, trust, weights = max(2.0, _usual_count(seen)), trust_in_modes(seen), fitted.weights.clone()
    variances = torch.stack([fitted.modes[:LEADING].square().sum(0).mean(), fitted.minor.square().mean()])
    weights[3] += (1 - trust) * variances @ weights[:2]
    weights[:2] *= trust
    return fitted.changed(weights=weights * (count + 1) / (count - 1))


def with_cases(covariance: TaperedCovariance, cases: Tensor, seen: Tensor | None = None) -> TaperedCovariance:
    """The same mix, with the mean and the modes of these cases."""
    offset, rotation = cases.mean(0), _rotation(_gram(cases), cases.shape[1]).float()
    modes = torch.cat([rotation @ (part - part.mean(0)) for part in cases.split(4096, 1)], 1)
    of_mix = ("values", "weights", "lengths", "white", "rough", "unseen")
    stored = {name: getattr(covariance, name) for name in covariance.STORED if name in of_mix}
    if seen is not None:
        scores = (rotation.T - rotation.mean(1)) * max(len(cases) - 1, 1)
        stored |= {"scores": scores, "unseen": unseen_variance(modes, seen)}
    places = covariance.across, covariance.along
    return TaperedCovariance(covariance.shape, places, offset=offset, modes=modes, **stored)


def _roughness(sample: TaperedCovariance) -> Tensor:
    """The variance of a value about the mean of its neighbours, beyond the leading modes, averaged over them.

    Fronts and ice edges move, so the modes cannot say how such values go together. Taken for smooth, dense readings
    there throw the map about.
    """
    near, variance = sample.neighbours(9), torch.zeros_like(sample.offset)
    for modes in sample.modes[LEADING:].split(16):
        modes = modes.T.contiguous()
        variance += (modes - torch.nn.functional.embedding_bag(near, modes)).square().sum(1)
    return variance[near].mean(1)


def _novelty(cases: Tensor) -> float:
    """The share of the last block's variance beyond the leading modes that the other cases' modes cannot hold.

    Where the cases are sums of a few patterns it is nil, however rough those are, and no front can be in a new place.
    """
    sample = cases[:, :: -(-cases.shape[1] // GRAM_VALUES)].double()
    others, held = sample.tensor_split([len(cases) - max(1, len(cases) // BLOCKS)])
    others = others[:: -(-len(others) // (4 * FEW_MODES))]
    count, held = min(FEW_MODES, len(others) - 1, sample.shape[1] // 4), held - others.mean(0)
    if count <= LEADING:
        return 1.0
    modes = torch.linalg.svd(others - others.mean(0), full_matrices=False).Vh
    outside, minor = ((held - held @ some.T @ some).square().sum() for some in (modes[:count], modes[:LEADING]))
    return float(outside / (minor + 1e-6 * held.square().sum() + 1e-30))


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


def _held_out_sets(
    bare: TaperedCovariance, cases: Tensor, seen: Tensor | None, roughness: Tensor, refit: Refit | None
) -> list[HeldOut]:
    """One for each size of set."""
    gram, source, everyone = _gram(cases), torch.Generator().manual_seed(0), torch.arange(len(cases))
    node, channel = bare.values % len(bare.across), bare.values // len(bare.across)
    places = bare.places(bare.positions)
    by_size: dict[int, list[tuple[Tensor, ...]]] = {}
    for block in everyone.tensor_split(min(BLOCKS, len(cases))):
        others = everyone[(everyone < block[0]) | (everyone > block[-1])]
        if refit:
            cases, stride = refit(others), -(-len(node) // GRAM_VALUES)
            gram = stride * _gram(cases[:, ::stride])
        rotation = _rotation(gram[others][:, others], len(node))
        minor = rotation[LEADING:]
        typical = ((minor @ gram[others][:, others]) * minor).sum() / len(node)
        if seen is None:
            held = block[torch.linspace(0, len(block) - 1, min(HELD_CASES, len(block))).long()]
            sets = [(held, some_nodes(bare.positions, places, size, reach, source)) for size, reach in SETS]
        else:
            count = min(GAPPY_CASES, 2 + int(seen[block].count_nonzero()) // 1000)  # more would repeat the same values
            held = block[torch.linspace(0, len(block) - 1e-3, count).long()]
            sets = [
                (case[None], some_nodes(seen[case].nonzero()[:, 0], places, size, reach, source))
                for case in held
                for size, reach in GAPPY_SETS
            ]
        for members, which in sets:
            if not len(which):
                continue
            anomalies = cases[:, which].double()
            anomalies -= anomalies[others].mean(0)
            modes = rotation @ anomalies[others]
            floor = floor_std(minor_std(modes) ** 2, typical)
            across, along = bare.across[node[which]].double(), bare.along[node[which]].double()
            sites = Sites(modes, channel[which], across, along, floor)
            moments = anomalies[members].T @ anomalies[members] / len(members)
            by_size.setdefault(len(which), []).append((*pairs(sites, sites), roughness[which], moments))
    groups = (list(zip(*group, strict=True)) for group in by_size.values())
    return [
        HeldOut(Pairs(torch.stack(products, 1), torch.stack(distances, 1)), torch.stack(rough), torch.stack(moments))
        for products, distances, rough, moments in groups
    ]


def some_nodes(
    positions: Tensor,
    places: Tensor,
    count: int,
    nearest: int | None,
    source: torch.Generator,
    centre: Tensor | None = None,
) -> Tensor:
    """`count` of the `positions` at random, or of the `nearest` ones to the `centre`, which is else one of them."""
    if nearest and len(positions) > nearest:
        if centre is None:
            centre = places[positions[torch.randint(len(positions), (), generator=source)]]
        positions = positions[(places[positions] - centre).norm(dim=1).topk(nearest, largest=False).indices]
    return positions[torch.randperm(len(positions), generator=source)[:count]]


def extent_of(places: tuple[Tensor, Tensor]) -> float:
    return max(float((space.amax(0) - space.amin(0)).max()) for space in places)


def _fit_mix(sets: list[HeldOut], extent: float, least_share: float) -> list[Tensor]:
    """The weights, the lengths, the white variance and the share of the roughness that joins it.

    Lengths start on a ladder from the spacing to the extent.
    """
    ladder = torch.linspace(math.log(min(3, extent / 2)), math.log(extent / 2), TAPERS)[:, None].expand(-1, 2)
    start = torch.tensor([0.2, 0.2, 0.02, 1e-3]).log()[:, None].expand(-1, 1 + TAPERS)
    log_starts = [part.double() for part in (start, ladder, torch.tensor(-7.0), torch.tensor(-1.0))]

    def loss(weights: Tensor, lengths: Tensor, white: Tensor, share: Tensor) -> Tensor:
        mixed = weights, lengths, white + WHITE_FLOOR, share + least_share
        return torch.stack([deviance(group.covariance(*mixed), group.moments).mean() for group in sets]).sum()

    weights, lengths, white, share = fit_positive(loss, log_starts, 1e-4, (-20, 12), ITERATIONS)
    return [part.float() for part in (weights, lengths, white + WHITE_FLOOR, share + least_share)]
