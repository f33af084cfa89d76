"""How far the size that a case's readings show may be carried from them."""

import numpy as np
import scipy
import torch
from torch import Tensor

from pgd.inference import Case, Prior
from pgd.screening.outliers import in_space

SCATTERED_SHARE = 0.85  # readings at random places have at least this share of the domain within one spacing
SAMPLED_NODES = 4000  # enough to know that share within a percent


def std_scale(prior: Prior, case: Case) -> Tensor | float:
    """What the posterior's scatter is multiplied by: `sqrt(1 + w (factor - 1))`, a number or a field `(...)`.

    Readings all over the domain speak for all of it, `w = 1`. Those in one corner speak for that corner, and for the
    rest only by the square of the share of the domain that they cover.
    """
    if case.factor == 1 or case.everywhere or not len(case.used):
        return case.factor**0.5
    points = case.used.points
    weight = prior.remember("reach", lambda: _weight(prior, points), points.tobytes())
    return (1 + weight * (case.factor - 1)) ** 0.5


def _weight(prior: Prior, points: np.ndarray) -> Tensor | float:
    domain, inside = prior.grid, prior.fit.inside.any(0).flatten().cpu().numpy()
    places = in_space(domain, domain.positions().numpy())
    sites = scipy.spatial.KDTree(np.unique(in_space(domain, points), axis=0))
    rng, areas = np.random.default_rng(0), domain.areas().numpy() * inside
    sampled = places[rng.choice(len(places), SAMPLED_NODES, p=areas / areas.sum())]
    # The distance within which a sensor would lie of nearly every node, if as many lay at random.
    as_many = min(sites.n, SAMPLED_NODES // 4)
    spacing = np.quantile(scipy.spatial.KDTree(sampled[:as_many]).query(sampled[as_many:])[0], 0.95)
    covered = np.mean(sites.query(sampled)[0] <= spacing) / SCATTERED_SHARE
    if covered >= 1 or spacing == 0:
        return 1.0
    near = np.exp(-((2 * sites.query(places)[0] / spacing) ** 4))
    return torch.from_numpy(covered**2 + (1 - covered**2) * near).view(domain.shape).to(prior.fit.mean)
