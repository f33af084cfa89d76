"""The covariance of candidate readings and wanted values: under the prior, or under one case's posterior."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pgd.data.cases import CaseResult, Readings
from pgd.gaussian.inverses import cholesky
from pgd.methods.batch import locate
from pgd.pdes import Grid
from pgd.placement.greedy import Belief
from pgd.prior.file import Prior
from pgd.screening.screen import covariance_at

NUGGET = 1e-6
DRAWS_SHARE, TAPER_LENGTH = 0.5, 0.25
"""The weight of the draws' own correlations, and their reach as a share of the domain."""


def belief_about(
    prior: Prior, grid: Grid, candidates: Readings, wanted: Readings, present: Readings, draws: CaseResult | None
) -> Belief:
    """In normalised units, given the sensors that are `present`. A case's `draws` then reshape it."""
    joined = Readings.join([candidates, wanted, present])
    _, first, index = np.unique(np.column_stack([joined.field, joined.points]), True, True, axis=0)
    sites, scale = joined.select(first), prior.fit.scale.double()
    at_candidates, at_wanted, at_present = torch.from_numpy(index).split([len(candidates), len(wanted), len(present)])

    def noise(own: Readings) -> Tensor:
        return ((torch.from_numpy(own.sigma) / scale[own.field]) ** 2 + NUGGET).diag()

    matrix = covariance_at(prior, grid, sites)
    if len(present):
        factor = cholesky(matrix[at_present][:, at_present] + noise(present))
        white = torch.linalg.solve_triangular(factor, matrix[at_present], upper=False)
        matrix.addmm_(white.T, white, alpha=-1)
    if draws is not None:
        matrix = _reshaped(matrix, _deviations(prior, grid, sites, draws), (sites.points - grid.origin) / grid.size)
    rows = matrix[at_candidates]
    return Belief(
        rows[:, at_candidates] + noise(candidates), rows[:, at_wanted], matrix.diagonal()[at_wanted].clamp(min=0)
    )


def _deviations(prior: Prior, grid: Grid, sites: Readings, draws: CaseResult) -> Tensor:
    """`(draw, site)`, scaled so that their products sum to the sample covariance."""
    fields = torch.from_numpy(np.stack([draws.samples[name] for name in prior.fields], 1))
    values = locate(replace(sites, sigma=0 * sites.value), grid, prior.fit).read(prior.fit.normalise(fields).double())
    return (values - values.mean(0)) / (len(values) - 1) ** 0.5


def _reshaped(matrix: Tensor, deviations: Tensor, points: np.ndarray) -> Tensor:
    """The draws give each site's variance, which follows the case's interfaces. Their correlations are noisy, so they
    are tapered with distance and blended with those of the Gaussian fit.
    """
    ratio = deviations.norm(dim=0) / matrix.diagonal().clamp(min=NUGGET).sqrt()
    scaled = torch.from_numpy(points) / TAPER_LENGTH
    taper = torch.cdist(scaled, scaled).square_().mul_(-0.5).exp_()
    return matrix.mul_(ratio).mul_(ratio[:, None]).lerp_(taper.mul_(deviations.T @ deviations), DRAWS_SHARE)
