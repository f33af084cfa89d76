"""Cases that share their sensors, in the sampler's terms: normalised values, node indices and tensors."""

import numpy as np
import torch
from torch import Tensor

from pgd.data.cases import Case, Readings
from pgd.errors import require
from pgd.observation.points import Sensors
from pgd.pdes import Fields, Grid, Problem
from pgd.prior.gaussian import GaussianFit
from pgd.sampling.randomness import CaseNoise

KNOWN_ZEROS_KEPT = 48


def conditioning_readings(case: Case, problem: Problem) -> Readings:
    """A case's readings and a spread of the nodes that its parameters force to zero, sorted by field and place."""
    readings = case.used
    mask = problem.known_zeros({name: torch.as_tensor(value)[None] for name, value in case.parameters.items()})
    if mask is not None and mask.any():
        inside = mask[0]
        rim = inside & ~(inside.roll(1, 0) & inside.roll(-1, 0) & inside.roll(1, 1) & inside.roll(-1, 1))
        # The rim says nearly all that the whole obstacle does, at a fraction of the sensor system's cost.
        nodes = torch.cat(
            [_thin(rim.nonzero(), KNOWN_ZEROS_KEPT), _thin((inside & ~rim).nonzero(), KNOWN_ZEROS_KEPT // 4)]
        )
        points, zeros = problem.grid.to_coordinates(nodes.double()).numpy(), np.zeros(len(nodes))
        known = [Readings(np.full(len(nodes), channel), points, zeros, zeros) for channel in range(len(problem.fields))]
        readings = Readings.join([readings, *known])
    return readings.select(np.unique(np.column_stack([readings.field, readings.points]), axis=0, return_index=True)[1])


def _thin(nodes: Tensor, most: int) -> Tensor:
    return nodes[torch.linspace(0, len(nodes) - 1, min(most, len(nodes))).round().long()]


def same_layout(one: Readings, other: Readings) -> bool:
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in ("field", "points", "sigma"))


def locate(readings: Readings, grid: Grid, fit: GaussianFit) -> Sensors:
    device = fit.mean.device
    channel = torch.as_tensor(readings.field, device=device)
    position = grid.to_index(torch.as_tensor(readings.points, dtype=torch.float64, device=device))
    # Coordinates printed to a few digits still mean their node.
    position = torch.where((position - position.round()).abs() < 1e-3, position.round(), position)
    noise = torch.as_tensor(readings.sigma, device=device) / fit.scale[channel].double()
    return Sensors(channel, position, noise, (len(fit.scale), *grid.shape), fit.inside if fit.masked else None)


class Batch:
    """`values (case, M)` are the normalised readings at `sensors`."""

    def __init__(self, cases: list[Case], readings: list[Readings], problem: Problem, fit: GaussianFit) -> None:
        self.cases, self.readings, self.problem, self.fit = cases, readings, problem, fit
        device = fit.mean.device
        self.sensors = locate(readings[0], problem.grid, fit)
        self.scale = fit.scale[self.sensors.channel].double()
        self.mean = self.sensors.read(fit.mean[None].double())
        self.values = (
            torch.as_tensor(np.stack([case.value for case in readings]), device=device) - self.mean
        ) / self.scale
        self.parameters = {
            name: torch.as_tensor(
                np.stack([case.parameters[name] for case in cases]), dtype=torch.float32, device=device
            )
            for name in cases[0].parameters
        }

    @property
    def solvable(self) -> bool:
        return self.problem.has_solver and set(self.problem.parameter_shapes) <= set(self.parameters)

    @property
    def reads_outputs(self) -> bool:
        return max(self.sensors.blocks) >= len(self.problem.inputs)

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
        return self.problem.residual(self.fields(x), self.parameters_of(cases))

    def solved(self, x: Tensor, cases: Tensor) -> Tensor:
        """`x` with its outputs replaced by a quick solve from its inputs."""
        require(self.solvable, f"--guidance solver needs --parameters: {', '.join(self.problem.parameter_shapes)}.")
        fields = self.fields(x)
        mixed = dict(fields)
        for channel, (low, high) in self.fit.two_valued.items():
            name = self.problem.fields[channel]
            mixed[name] = self.problem.mixture(low, high, ((fields[name] - low) / (high - low)).clamp(-0.25, 1.25))
        return self.state({**fields, **self.problem.solve_estimate(mixed, self.parameters_of(cases))})
