"""From a sampler's draws to physical fields that hold what is known exactly."""

import torch
from torch import Tensor

from pgd.inference.batch import Batch
from pgd.pdes import Fields
from pgd.sampling.system import SensorSystem

REFIT_SIGMA = 1.0
"""The noise level whose covariance spreads a solve's misfit. Lower ones leave spikes at the sensors."""


def finish(batch: Batch, position: int, x: Tensor, system: SensorSystem, final_solve: bool) -> Fields:
    """Imposes fixed nodes, two-valued fields, obstacles and the PDE on one case's draws, `x (draw, C, X, Y)`."""
    problem, fields = batch.problem, batch.fields(x * batch.fit.varying)
    parameters = batch.parameters_of(torch.full((len(x),), position))
    for channel, (low, high) in batch.fit.two_valued.items():
        fields[problem.fields[channel]] = torch.where(fields[problem.fields[channel]] > (low + high) / 2, high, low)
    if (zeros := problem.known_zeros(parameters)) is not None:
        fields = {name: field * ~zeros for name, field in fields.items()}
    if final_solve and batch.solvable:
        fields = problem.admissible(fields, parameters)
        fields = {**fields, **problem.solve(fields, parameters)}
        if batch.cases[position].readings.field.max() >= len(problem.inputs):
            fields |= _refit_outputs(batch, position, batch.state(fields), system)
    return fields


def _refit_outputs(batch: Batch, position: int, x: Tensor, system: SensorSystem) -> Fields:
    """A solve leaves the outputs a little off their own exact readings; kriging that misfit puts them back."""
    misfit = (batch.values[position] - batch.sensors.read(x)) * (batch.sensors.noise == 0)
    shift = system.lift(system.solve(misfit, REFIT_SIGMA), REFIT_SIGMA)
    fields = batch.fields(x + shift * batch.fit.varying)
    return {name: fields[name] for name in batch.problem.outputs}
