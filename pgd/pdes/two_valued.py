"""Fields that take only two values, as Darcy's permeability does."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from pgd.gaussian.fit import GaussianFit
from pgd.pdes import Grid
from pgd.pdes.base import Fields, Problem

INTERFACE_REACH = 1 / 32  # the half-width of each smoothing, as a share of the domain
NEARNESS_FLOOR = 0.2  # far from any interface; `tests/test_prediction.py` compares it with a stationary covariance


def rounded(problem: Problem, fit: GaussianFit, fields: Fields) -> Fields:
    """With each such field at the nearer of its values."""
    levels = {problem.fields[channel]: pair for channel, pair in fit.two_valued.items()}
    return fields | {
        name: torch.where(fields[name] > (low + high) / 2, high, low) for name, (low, high) in levels.items()
    }


def mixed(problem: Problem, fit: GaussianFit, fields: Fields) -> Fields:
    """What a solver should see of blurred estimates, which give the chance of the upper value."""
    fields = dict(fields)
    for channel, (low, high) in fit.two_valued.items():
        name = problem.fields[channel]
        fields[name] = problem.mixture(low, high, ((fields[name] - low) / (high - low)).clamp(-0.25, 1.25))
    return fields


def interface_nearness(problem: Problem, fit: GaussianFit, fields: Fields) -> Tensor:
    """A smoothed `sqrt(4 p (1 - p))`, `p` being the local share of the upper value; constant with no such field."""
    variance = fit.mean.new_tensor(NEARNESS_FLOOR**2)
    if not isinstance(problem.grid, Grid):
        return variance.sqrt()
    radii = [max(1, round(INTERFACE_REACH * n)) for n in problem.grid.shape]

    def blur(field: Tensor) -> Tensor:
        return avg_pool2d(field, [2 * radius + 1 for radius in radii], 1, radii, count_include_pad=False)

    for channel, (low, high) in fit.two_valued.items():
        share = blur((fields[problem.fields[channel]][:, None] > (low + high) / 2).to(variance))
        variance = variance + blur(blur(4 * share * (1 - share)))
    return variance.sqrt()
