"""What an archive with gaps cannot know about the nodes that it seldom or never saw."""

import numpy as np
import scipy
import torch
from torch import Tensor

from pgd.geostat.covariance.families import minor_std
from pgd.geostat.covariance.tapered import NEVER_SEEN, TaperedCovariance

FILL_ERROR = 0.5  # of a node's variance beyond the leading modes: from 0 to 1, validation errors differ by 1 %


def unseen_variance(modes: Tensor, seen: Tensor) -> Tensor:
    """`(V,)`, to add to each value's variance, as filled values vary less than real ones.

    Each gap adds the error of its fill. A value that was seen less often than most also gets a part of the usual
    variance beyond the leading modes. One that was never seen gets the field's whole variance.
    """
    counts, minor = seen.sum(0).float(), minor_std(modes).square()
    lack = (1 - counts / counts[counts > 0].median()).clamp(min=0)
    variance = FILL_ERROR * (1 - counts / len(seen)) * minor + lack**2 * minor.mean()
    return variance.clamp(max=0.9 * NEVER_SEEN).masked_fill(counts == 0, NEVER_SEEN)


def with_unknown_mean(covariance: TaperedCovariance, mean: Tensor) -> TaperedCovariance:
    """Where nothing was seen, the `mean (C, ...)` itself is a guess, as good as the nearest seen node's value."""
    if "unseen" not in covariance.STORED:
        return covariance
    variance, values = covariance.unseen.clone(), mean.flatten()[covariance.values].numpy()
    channel, places = covariance.values // len(covariance.across), covariance.places(covariance.positions).numpy()
    never_seen = variance >= NEVER_SEEN
    for number in channel[never_seen].unique():
        known, never = (((channel == number) & which).numpy() for which in (~never_seen, never_seen))
        if known.sum() > 1:
            variance[never] += _variogram(places[known], values[known], places[never])
    return covariance.changed(unseen=variance)


def _variogram(places: np.ndarray, values: np.ndarray, others: np.ndarray) -> Tensor:
    """The mean squared difference of `values` that lie as far apart as each of the `others` does from the nearest."""
    some = np.random.default_rng(0).permutation(len(places))[:1000]
    distances, squares = (
        scipy.spatial.distance.pdist(places[some]),
        scipy.spatial.distance.pdist(values[some, None], "sqeuclidean"),
    )
    order = distances.argsort()
    ends = np.unique(np.geomspace(1, len(order) + 1, num=24).astype(int)) - 1
    classes = [order[start:end] for start, end in zip(ends[:-1], ends[1:], strict=True) if end > 30 or end == ends[-1]]
    curve = np.array([[0, 0], *([distances[members].mean(), squares[members].mean()] for members in classes)])
    at_nearest = np.interp(
        scipy.spatial.KDTree(places).query(others)[0], curve[:, 0], np.maximum.accumulate(curve[:, 1])
    )
    return torch.from_numpy(at_nearest).float()
