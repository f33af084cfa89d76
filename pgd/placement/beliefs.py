"""The covariance of candidate readings and wanted values: under the prior, or under one case's posterior."""

import numpy as np
import torch
from torch import Tensor

from pgd.domain import Domain
from pgd.gaussian.inverses import Cholesky
from pgd.inference import CaseResult, Prior, Readings
from pgd.placement.greedy import Belief

JITTER = 1e-6  # keeps exact sensors at one place from being singular
DRAWS_SHARE = 0.5  # the weight of the draws' correlations, beside the Gaussian's
TAPER_LENGTH = 0.25  # their reach, as a share of the domain


def belief_about(
    prior: Prior, grid: Domain, candidates: Readings, wanted: Readings, present: Readings, draws: CaseResult | None
) -> Belief:
    """In normalised units, given the sensors that are `present`. A case's `draws` then reshape it."""
    joined = Readings.join([candidates, wanted, present])
    _, first, index = np.unique(joined.layout(), True, True, axis=0)
    sites = joined.select(first)
    at_candidates, at_wanted, at_present = torch.from_numpy(index).split([len(candidates), len(wanted), len(present)])

    def noise(readings: Readings) -> Tensor:
        return ((torch.from_numpy(readings.sigma) / scale_at(prior, grid, readings)) ** 2 + JITTER).diag()

    observation = prior.fit.observe([sites], grid)
    matrix = prior.gaussian().covariance.matrix(observation).clone()
    if len(present):
        white = Cholesky(matrix[at_present][:, at_present] + noise(present)).whiten(matrix[:, at_present])
        matrix.addmm_(white, white.T, alpha=-1)
    if draws is not None:
        fields = torch.from_numpy(np.stack([draws.samples[name] for name in prior.fields], 1))
        values = observation.read(prior.fit.normalise(prior.transform.of_fields(fields)).double())
        extent = np.ptp(grid.bounds(), axis=0).clip(1e-300)
        matrix = _reshaped(matrix, (values - values.mean(0)) / (len(values) - 1) ** 0.5, sites.points / extent)
    rows = matrix[at_candidates]
    variance = matrix.diagonal()[at_wanted].clamp(min=0)
    return Belief(rows[:, at_candidates] + noise(candidates), rows[:, at_wanted], variance)


def scale_at(prior: Prior, grid: Domain, sites: Readings) -> Tensor:
    """What a normalised error of 1 comes to at each site, in its field's units."""
    nodes, weights = grid.stencil(torch.as_tensor(sites.points, dtype=torch.float64))
    scale = prior.transform.in_units(prior.fit.scale.view(-1, *[1] * len(grid.shape)).expand_as(prior.fit.mean))
    return scale.flatten(1)[sites.field, nodes.gather(1, weights.argmax(1, keepdim=True))[:, 0]].double()


def _reshaped(matrix: Tensor, deviations: Tensor, points: np.ndarray) -> Tensor:
    """The draws give each site's variance, which follows the case's interfaces. Their correlations are noisy, so they
    are tapered with distance and blended with those of the Gaussian fit.
    """
    ratio = deviations.norm(dim=0) / matrix.diagonal().clamp(min=JITTER).sqrt()
    scaled = torch.from_numpy(points) / TAPER_LENGTH
    taper = torch.cdist(scaled, scaled).square_().mul_(-0.5).exp_()
    return matrix.mul_(ratio).mul_(ratio[:, None]).lerp_(taper.mul_(deviations.T @ deviations), DRAWS_SHARE)
