"""From a sampler's draws to physical fields that hold what is known exactly."""

from dataclasses import replace

import torch
from torch import Tensor

from pgd.gaussian import condition
from pgd.inference.batch import Batch
from pgd.inference.method import Method
from pgd.inference.simulated.simulator import call
from pgd.pdes import Fields
from pgd.pdes.two_valued import interface_nearness, rounded

REFIT_SIGMA = 1.0  # the level whose covariance spreads a solve's misfit; lower ones leave spikes at the sensors


def finish(
    batch: Batch, position: int, x: Tensor, method: Method, frees_fixed_nodes: bool = False, solved: bool = False
) -> Fields:
    """Imposes fixed nodes, two-valued fields, obstacles and the PDE on one case's draws, `x (draw, C, X, Y)`."""
    free = _free_values(batch, position) if frees_fixed_nodes else batch.fit.varying
    problem, fields = batch.problem, batch.fields(x if solved else x * free)
    parameters = batch.parameters_of(torch.full((len(x),), position, device=x.device))
    fields = rounded(problem, batch.fit, fields)
    if (zeros := problem.known_zeros(parameters)) is not None:
        fields = {name: field * ~zeros for name, field in fields.items()}
    if method.final_solve and batch.solvable:
        if not solved:
            fields = problem.admissible(fields, parameters)
            fields = fields | call(problem.solve, fields, parameters)
        if batch.cases[position].reads_outputs(problem) and not batch.cases[position].needs_simulator:
            fields |= _refit_outputs(batch, position, fields, method.jitter)
    return fields


def _refit_outputs(batch: Batch, position: int, fields: Fields, jitter: float) -> Fields:
    """A solve leaves the outputs a little off their own exact readings; kriging that misfit puts them back.

    The misfit arises at the interfaces of two-valued fields. A stationary covariance would carry it into the smooth
    regions and widen the intervals there, so the covariance is `m C m`, with `m` the nearness to an interface.
    """
    x, observation = batch.state(fields), batch.observation
    nearness = interface_nearness(batch.problem, batch.fit, fields).expand_as(x)
    misfit = (batch.values[position] - observation.read(x)) * (observation.noise == 0)
    shares = observation.weights.abs() / observation.weights.abs().sum(1, keepdim=True)
    posterior = condition(batch.fit.covariance, observation, jitter, REFIT_SIGMA)
    shift = nearness * posterior.mean(misfit / replace(observation, weights=shares).read(nearness), x.dtype, quick=True)
    refitted = batch.fields(x + shift * batch.fit.varying)
    return {name: refitted[name] for name in batch.problem.outputs}


def _free_values(batch: Batch, position: int) -> Tensor:
    """Which of a case's values may leave the training mean, `(C, ...)`, where its choice frees the fixed nodes.

    A field that never varied anywhere stays, unless a reading says otherwise.
    """
    free, observation = batch.fit.varying.clone(), batch.observation
    changed = observation.channel[batch.values[position].abs() > 3 * observation.noise + 1e-5]
    for channel, inside in enumerate(batch.fit.inside):
        if free[channel].any() or channel in changed:
            free[channel] = inside
    return free
