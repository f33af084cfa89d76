"""Draws straight from a Gaussian posterior: a draw of the prior, plus its misfit to the readings, kriged."""

from collections.abc import Hashable
from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.gaussian import Gaussian, condition
from pgd.gaussian.conditioning import FACTOR_LIMIT
from pgd.gaussian.spectral import SpectralCovariance
from pgd.gaussian.through_solver import SolvedCovariance
from pgd.inference.batch import Batch
from pgd.inference.cases import Case
from pgd.inference.method import Ensemble, Method
from pgd.inference.prior import Prior
from pgd.numerics import CaseNoise
from pgd.pdes import Problem

SOLVER_JITTER = 1e-3  # as a share of --nugget: a draw through the solver forms K from its root, in float64


@dataclass(kw_only=True)
class Direct(Method):
    """Under the prior's own Gaussian. For another, override `gaussian`."""

    name = "direct"

    def gaussian(self, prior: Prior, batch: Batch) -> Gaussian:
        return prior.gaussian(batch.cases[0])

    def sample(self, prior: Prior, batch: Batch, noise: CaseNoise) -> Ensemble:
        mean, covariance = self.gaussian(prior, batch)
        posterior, draws = condition(covariance, batch.observation, self.jitter), mean + covariance.draws(noise)
        return Ensemble(posterior.update(draws, batch.of_rows(noise), noise.normal(batch.values)))


@dataclass(kw_only=True)
class DirectThroughSolver(Direct):
    """For a linear PDE. Only the inputs come from the fit, and the readings see them through the solver."""

    def gaussian(self, prior: Prior, batch: Batch) -> Gaussian:
        fit, inputs, outputs = batch.fit, len(batch.problem.inputs), len(batch.problem.outputs)
        solved = batch.solver_of_first_case()

        def solve(x: Tensor) -> Tensor:
            return solved(torch.cat([x, x.new_zeros(len(x), outputs, *x.shape[2:])], 1))

        of_inputs = prior.remember("inputs", lambda: fit.covariance.of_channels(range(inputs), prior.diffusion.cases))
        covariance = prior.remember(
            "solved", lambda: SolvedCovariance(of_inputs, solve), self.batch_key(batch.cases[0])
        )
        return Gaussian(covariance.mean, covariance)

    def batch_key(self, case: Case) -> Hashable:
        return tuple(value.tobytes() for value in case.parameters.values())

    def memory(self, prior: Prior, cases: int, readings: int) -> float:
        root = 8 * min(readings, FACTOR_LIMIT) * len(prior.inputs) * prior.grid.nodes
        return super().memory(prior, cases, readings) + root


def reads_through_solver(prior: Prior, problem: Problem, case: Case | None) -> bool:
    """Whether some readings are of the outputs of a linear PDE that can be solved, on a regular grid."""
    if case is None or not (problem.linear and isinstance(prior.fit.covariance, SpectralCovariance)):
        return False
    return problem.has_solver and case.can_solve(problem) and case.reads_outputs(problem)
