"""From a sampler's draws to physical fields that hold what is known exactly."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from pgd.domain import Grid
from pgd.gaussian import condition
from pgd.inference.batch import Batch
from pgd.inference.method import Method
from pgd.pdes import Fields

REFIT_SIGMA = 1.0
"""The noise level whose covariance spreads a solve's misfit. Lower ones leave spikes at the sensors."""
INTERFACE_REACH, NEARNESS_FLOOR = 1 / 32, 0.2
"""The half-width of each smoothing as a share of the domain, and the nearness far from any interface."""


def finish(batch: Batch, position: int, x: Tensor, method: Method, free: Tensor) -> Fields:
    """Imposes fixed nodes, two-valued fields, obstacles and the PDE on one case's draws, `x (draw, C, X, Y)`.

    Values that are not `free` are fixed at the prior's mean.
    """
    problem, fields = batch.problem, batch.fields(x * free)
    parameters = batch.parameters_of(torch.full((len(x),), position, device=x.device))
    for channel, (low, high) in batch.fit.two_valued.items():
        fields[problem.fields[channel]] = torch.where(fields[problem.fields[channel]] > (low + high) / 2, high, low)
    if (zeros := problem.known_zeros(parameters)) is not None:
        fields = {name: field * ~zeros for name, field in fields.items()}
    if method.final_solve and batch.solvable:
        fields = problem.admissible(fields, parameters)
        fields = {**fields, **problem.solve(fields, parameters)}
        if batch.cases[position].used.field.max() >= len(problem.inputs):
            fields |= _refit_outputs(batch, position, fields, method.jitter)
    return fields


def _refit_outputs(batch: Batch, position: int, fields: Fields, jitter: float) -> Fields:
    """A solve leaves the outputs a little off their own exact readings; kriging that misfit puts them back.

    The misfit arises at the interfaces of two-valued fields. A stationary covariance would carry it into the smooth
    regions and widen the intervals there, so the covariance is `m C m`, with `m` the nearness to an interface.
    """
    x, observation = batch.state(fields), batch.observation
    nearness = _interface_nearness(batch, fields).expand_as(x)
    misfit = (batch.values[position] - observation.read(x)) * (observation.noise == 0)
    shares = observation.weights.abs() / observation.weights.abs().sum(1, keepdim=True)
    posterior = condition(batch.fit.covariance, observation, jitter, REFIT_SIGMA)
    shift = nearness * posterior.mean(misfit / replace(observation, weights=shares).read(nearness), x.dtype, quick=True)
    refitted = batch.fields(x + shift * batch.fit.varying)
    return {name: refitted[name] for name in batch.problem.outputs}


def _interface_nearness(batch: Batch, fields: Fields) -> Tensor:
    """A smoothed `sqrt(4 p (1 - p))`, `p` being the local share of the upper value; constant with no such field."""
    radii = [max(1, round(INTERFACE_REACH * n)) for n in batch.problem.grid.shape]

    def blur(field: Tensor) -> Tensor:
        return avg_pool2d(field, [2 * radius + 1 for radius in radii], 1, radii, count_include_pad=False)

    variance = batch.fit.mean.new_tensor(NEARNESS_FLOOR**2)
    for channel, (low, high) in batch.fit.two_valued.items() if isinstance(batch.problem.grid, Grid) else ():
        share = blur((fields[batch.problem.fields[channel]][:, None] > (low + high) / 2).to(variance))
        variance = variance + blur(blur(4 * share * (1 - share)))
    return variance.sqrt()
