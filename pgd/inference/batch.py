"""Cases that share their sensors, in the sampler's terms: normalised values, node indices and tensors."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pgd.errors import require
from pgd.gaussian.fit import GaussianFit
from pgd.inference.cases import Case
from pgd.numerics import CaseNoise
from pgd.numerics.linear import with_gradient
from pgd.observation import Observation, Readings
from pgd.pdes import Fields, Problem, residual_of
from pgd.pdes.obstacles import obstacle_readings
from pgd.pdes.two_valued import mixed

NO_GRADIENT = "The problem's residual has no gradient, so it cannot guide. Write it in torch."


def conditioning_readings(case: Case, problem: Problem) -> Readings:
    """A case's readings and some of the nodes that its parameters force to zero, sorted by field and place."""
    readings = Readings.join([case.used, *([] if case.operator else obstacle_readings(problem, case.parameters))])
    return readings.select(np.unique(readings.layout(), axis=0, return_index=True)[1])


class Batch:
    """`observation` is in normalised units, and its `values (case, M)` are `(reading - mean) / scale`."""

    def __init__(
        self,
        cases: list[Case],
        readings: list[Readings],
        problem: Problem,
        fit: GaussianFit,
        seed: int = 0,
        on_progress: Callable[[float], object] = lambda cases: None,
        executor: Executor | None = None,
    ) -> None:
        self.cases, self.readings, self.problem, self.fit = cases, readings, problem, fit
        self.seed, self.on_progress, self.executor, device = seed, on_progress, executor, fit.mean.device
        self.observation = fit.observe(readings, problem.grid, cases[0].operator)
        self.values, self.scale = self.observation.values, fit.scale[self.observation.channel].double()
        self.parameters = {
            name: torch.as_tensor(
                np.stack([case.parameters[name] for case in cases]), dtype=torch.float32, device=device
            )
            for name in cases[0].parameters
        }

    @property
    def sensors(self) -> Observation:
        """The earlier name of `observation`."""
        return self.observation

    @property
    def solvable(self) -> bool:
        return self.problem.has_solver and self.cases[0].can_solve(self.problem)

    def share_work_with(self, earlier: Observation | None) -> Observation:
        """Takes over the factors of an earlier batch, if that had the same sensors."""
        ours = self.observation
        if earlier and torch.equal(earlier.nodes, ours.nodes) and torch.equal(earlier.weights, ours.weights):
            self.observation = replace(ours, memo=earlier.memo, posteriors=earlier.posteriors)
        return self.observation

    def solver_of_first_case(self) -> Callable[[Tensor], Tensor]:
        alone = Batch(self.cases[:1], self.readings[:1], self.problem, self.fit)  # which holds on to no factors
        return lambda x: alone.solved(x, torch.zeros(len(x), dtype=torch.long, device=x.device))

    def of_rows(self, noise: CaseNoise) -> Tensor:
        """`values` for each row of draws."""
        return self.values.repeat_interleave(noise.draws * noise.particles, 0)

    def fields(self, x: Tensor) -> Fields:
        return dict(zip(self.problem.fields, self.fit.physical(x).unbind(1), strict=True))

    def state(self, fields: Fields) -> Tensor:
        return self.fit.normalise(torch.stack([fields[name] for name in self.problem.fields], 1))

    def parameters_of(self, cases: Tensor) -> Fields:
        return {name: value[cases] for name, value in self.parameters.items()}

    def residual(self, x: Tensor, cases: Tensor) -> Tensor:
        parameters = self.parameters_of(cases)
        return with_gradient(lambda x: residual_of(self.problem, self.fields(x), parameters), x, NO_GRADIENT)

    def solved(self, x: Tensor, cases: Tensor) -> Tensor:
        """`x` with its outputs replaced by a quick solve from its inputs."""
        require(self.solvable, f"--guidance solver needs --parameters: {', '.join(self.problem.parameter_shapes)}.")
        fields = self.fields(x)
        estimate = mixed(self.problem, self.fit, fields)
        return self.state(fields | self.problem.solve_estimate(estimate, self.parameters_of(cases)))
