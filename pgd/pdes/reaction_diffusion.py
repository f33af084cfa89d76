"""Time stepping of the reaction-diffusion systems: Strang splitting, with RKL2 for the stiff diffusion."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Self

import torch
from torch import Tensor

from pgd.domain import Grid
from pgd.errors import DivergenceError, require
from pgd.numerics import TensorMap
from pgd.numerics.fourier import resampled
from pgd.pdes.base import Fields
from pgd.pdes.evolution import SNAPSHOTS, Evolution, in_legs, snapshot_times, stable_steps

NEIGHBOURS = 2  # on each side of a node; among 25, the mean of a noisy background is seldom negative
ROUGH_STEPS = 5  # times as many, up to the first snapshot: a step only halves the stiffest modes of the initial state
COARSENED_FROM = 5.0  # the least length of the blur, in nodes, at which an estimate takes the coarser grid
ROUGHLY_FROM = (
    1.5  # the same for a derivative alone; the waves that the coarser grid lacks are then down to a sixteenth
)


class ReactionDiffusion(Evolution):
    """Species `s` with diffusivity `Ds` and initial state `s0`. States are `(case, species, x, y)`."""

    periodic = (True, True)

    def diffusion(self, diffusivity: Tensor) -> TensorMap:
        raise NotImplementedError

    def reaction(self, state: Tensor, parameters: Fields) -> Tensor:
        raise NotImplementedError

    def reaction_rate(self, parameters: Fields) -> float:
        """The fastest rate of the reactions at concentrations of order one."""
        raise NotImplementedError

    def make_grid(self, shape: tuple[int, int]) -> Grid:
        require(shape[0] == shape[1], f"{self.name} needs a square grid, not {shape[0]} x {shape[1]}.")
        return Grid(shape, (self.constants["side"],) * 2, self.periodic)

    def check_constants(self) -> None:
        self.require_positive("duration", "steps_per_time")
        final = self.constants["final_snapshot"]
        require(final in range(1, SNAPSHOTS + 1), f"final_snapshot must be 1 to {SNAPSHOTS}.")

    @property
    def duration(self) -> float:
        return self.constants["duration"] * self.constants["final_snapshot"] / SNAPSHOTS

    def admissible(self, fields: Fields, parameters: Fields) -> Fields:
        diffusivities = {f"D{name}": fields[f"D{name}"].clamp(min=1e-6) for name in self.outputs}
        return {
            **fields,
            **diffusivities,
            **{f"{name}0": fields[f"{name}0"].clamp(0, 2) for name in self.outputs},
        }

    def conserving(self, fields: Fields) -> Fields:
        return fields | {f"{name}0": _not_negative(fields[f"{name}0"]) for name in self.outputs}

    def blurred_into(self, fields: Fields) -> dict[str, tuple[str, float]]:
        means = torch.stack([fields[f"D{name}"].mean() for name in self.outputs])
        lengths = zip(self.outputs, (2 * self.duration * means.abs()).sqrt().tolist(), strict=True)
        return {f"{name}0": (name, length / self.grid.spacing[0]) for name, length in lengths}

    def solve(self, fields: Fields, parameters: Fields) -> Fields:
        run = self.trajectory(fields, parameters, torch.tensor([self.duration], dtype=torch.float64))
        return {name: states[:, 0] for name, states in run.items()}

    def solve_estimate(self, fields: Fields, parameters: Fields) -> Fields:
        """On every second node, in a seventh of the time, where diffusion leaves nothing finer than that."""
        fields = self.admissible(fields, parameters)
        if self._blur(fields, self.duration) < COARSENED_FROM:
            return self.solve(fields, parameters)
        return self._coarsely(fields, lambda coarse, inputs: coarse.solve(inputs, parameters))

    def trajectory_estimate(self, fields: Fields, parameters: Fields, times: Tensor) -> Fields:
        """The values are those of the whole grid, and the derivative that of every second node."""
        if not fields[self.inputs[0]].requires_grad or self._blur(fields, float(times[0])) < ROUGHLY_FROM:
            return self.trajectory(fields, parameters, times)
        with torch.no_grad():
            exact = self.trajectory(fields, parameters, times)
        rough = self._coarsely(fields, lambda coarse, inputs: coarse.trajectory(inputs, parameters, times))
        return {name: exact[name] + (states - states.detach()) for name, states in rough.items()}

    def _blur(self, fields: Fields, time: float) -> float:
        """The shortest length over which a species has spread by then, in nodes; none if the grid cannot be halved."""
        shortest = min(length for _, length in self.blurred_into(fields).values())
        return 0 if self.grid.shape[0] % 2 else shortest * math.sqrt(time / self.duration)

    def _coarsely(self, fields: Fields, solve: Callable[[Self, Fields], Fields]) -> Fields:
        coarse, (n, _) = copy.copy(self), self.grid.shape
        coarse.grid = self.make_grid((n // 2, n // 2))
        inputs = {name: resampled(fields[name], coarse.grid.shape) for name in self.inputs}
        inputs |= {f"D{name}": inputs[f"D{name}"].clamp(min=0) for name in self.outputs}
        return {name: resampled(field, (n, n)) for name, field in solve(coarse, inputs).items()}

    def snapshots(self, fields: Fields, parameters: Fields) -> Iterator[Fields]:
        """The state at ten evenly spaced times, the last at the constant `duration`."""
        run = self.trajectory(fields, parameters, snapshot_times(self))
        return ({name: states[:, number] for name, states in run.items()} for number in range(SNAPSHOTS))

    def trajectory(self, fields: Fields, parameters: Fields, times: Tensor) -> Fields:
        start = torch.stack([fields[f"{name}0"] for name in self.outputs], 1)
        diffusivity = torch.stack([fields[f"D{name}"] for name in self.outputs], 1)
        least, most = torch.stack(diffusivity.detach().aminmax()).tolist()
        require(least >= 0, f"A diffusivity must not be negative, and one is {least:.3g}.")
        interval = self.constants["duration"] / SNAPSHOTS
        steps = stable_steps(
            interval * max(self.constants["steps_per_time"], 2 * self.reaction_rate(parameters)), 1, self
        )
        radius = 8 * most / self.grid.spacing[0] ** 2

        def march(state: Tensor, time: float, steps_per_interval: int) -> Tensor:
            count = stable_steps(time / interval * steps_per_interval - 1e-6, 1, self)
            dt = time / count
            # s stages are stable up to dt * radius = (s^2 + s - 2) / 2.
            stages = stable_steps((math.sqrt(9 + 8 * dt * radius) - 1) / 2, 3, self)
            diffuse = self.diffusion(diffusivity * (dt / self.grid.spacing[0] ** 2))
            for _ in range(count):
                state = self._react(state, parameters, dt / 2)
                state = self._react(_legendre_step(diffuse, state, stages), parameters, dt / 2)
            return state

        def advance(state: Tensor, start: float, end: float) -> Tensor:
            if start < interval:
                state = march(state, min(end, interval) - start, ROUGH_STEPS * steps)
            return march(state, end - max(start, interval), steps) if end > interval else state

        states = in_legs(start, times, advance)
        if not states.detach().sum().isfinite():
            raise DivergenceError(f"{self.name} blew up. Check the constants, or raise steps_per_time.")
        return dict(zip(self.outputs, states.unbind(2), strict=True))

    def _react(self, state: Tensor, parameters: Fields, dt: float) -> Tensor:
        midpoint = state.add(self.reaction(state, parameters), alpha=dt / 2)
        return state.add(self.reaction(midpoint, parameters), alpha=dt)


def _not_negative(state: Tensor) -> Tensor:
    """Cutting off the negative values of a noisy state would add mass, so the nodes round them give it back."""

    def around(values: Tensor) -> Tensor:
        for axis in (-2, -1):
            values = sum(values.roll(shift, axis) for shift in range(-NEIGHBOURS, NEIGHBOURS + 1))  # type: ignore[assignment]
        return values

    cut = state.clamp(min=0)
    with torch.no_grad():
        kept = (1 - around(cut - state) / around(cut).clamp(min=1e-12)).clamp(min=0)
    return cut * kept


def _legendre_step(operator: TensorMap, start: Tensor, stages: int) -> Tensor:
    """`exp(L) y` to second order for a linear `L`, as `(1 - b) y + b P_s(1 + w L) y` with Legendre's `P_s`."""
    w = 4 / (stages**2 + stages - 2)
    previous, current = start, start.add(operator(start), alpha=w)
    for j in range(2, stages + 1):
        following = torch.lerp(previous, current, (2 * j - 1) / j).add_(operator(current), alpha=w * (2 * j - 1) / j)
        previous, current = current, following
    return torch.lerp(start, current, 2 / (w * stages * (stages + 1)))
