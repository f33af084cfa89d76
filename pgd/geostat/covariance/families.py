"""The formula of an archive's covariance between a few nodes, with gradients for fitting it.

It sums five families of products, each times a blend of tapers. `TaperedCovariance` makes the same entries faster.
"""

from typing import NamedTuple

import torch
from torch import Tensor

LEADING = 4  # the strongest modes, which are a family with tapers of its own
# On validation months of sea temperature, a third of this floor or three times it changes the error by under 1 %.
FLOOR = 0.1  # no node's variance is below this share of the mean variance beyond the leading modes
LEAST_FLOOR = 1e-6  # or below this
WHITE_SHARE = 0.1  # of what the floor adds, this is uncorrelated


class Sites(NamedTuple):
    """Some values of the fields: the `modes (K, n)` there, their `channel (n,)`, their places in two spaces, and the
    standard deviation `floor (n,)` that is added to them."""

    modes: Tensor
    channel: Tensor
    across: Tensor
    along: Tensor
    floor: Tensor


class Pairs(NamedTuple):
    """Between two sets of sites: each family's product `(5, n, m)`, and both squared distances `(2, n, m)`."""

    products: Tensor
    distances: Tensor


def minor_std(modes: Tensor) -> Tensor:
    return torch.einsum("kn,kn->n", modes[LEADING:], modes[LEADING:]).sqrt()


def floor_std(variance: Tensor, typical: Tensor | float) -> Tensor:
    """What lifts a `variance` beyond the leading modes to the floor, where `typical` is its mean over the nodes."""
    return (max(FLOOR * float(typical), LEAST_FLOOR) - variance).clamp(min=0).sqrt()


def with_floor(weights: Tensor) -> Tensor:
    """The fitted `weights (4, 1 + L)` and a fifth row, which shares the floor evenly among the tapers."""
    row = torch.full_like(weights[:1], (1 - WHITE_SHARE) / (weights.shape[1] - 1))
    row[0, 0] = 0
    return torch.cat([weights, row])


def pairs(one: Sites, other: Sites) -> Pairs:
    """The families: the leading modes, the other modes, each site's standard deviation under those, a constant, and
    the floor."""
    same = (one.channel[:, None] == other.channel).to(one.modes)
    products = [one.modes[part].T @ other.modes[part] for part in (slice(LEADING), slice(LEADING, None))]
    products += [same * minor_std(one.modes)[:, None] * minor_std(other.modes), same]
    products += [same * one.floor[:, None] * other.floor]
    distances = [torch.cdist(one.across, other.across).square_(), torch.cdist(one.along, other.along).square_()]
    return Pairs(torch.stack(products), torch.stack(distances).to(one.modes))


def terms(given: Pairs, weights: Tensor, lengths: Tensor) -> Tensor:
    """`sum_f w_fl product_f M_l` for each `l`, from `weights (4, 1 + L)` and `lengths (L, 2)`. `M_0` is one.

    `M = (1 + d) exp(-d)` is the Matern-3/2 correlation, with `d^2 = 3 sum_i distance_i^2 / length_i^2`.
    """
    weights, lengths = with_floor(weights).to(given.products), lengths.to(given.products)
    distance = (torch.tensordot(3 / lengths**2, given.distances, 1) + 1e-30).sqrt().clamp(max=50)
    blend = torch.tensordot(weights.T, given.products, 1)
    return torch.cat([blend[:1], blend[1:] * (1 + distance) * (-distance).exp()])
