"""What the rest of the package knows of a PDE."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from pgd.domain import Domain, Grid
from pgd.errors import PgdError, require

Fields = dict[str, Tensor]
"""Tensors by name, with a leading case axis: fields are `(case, *grid.shape)`, in physical units."""


class Problem:
    """A PDE on a grid, or on any other domain.

    A subclass sets `inputs` and `outputs`, and defines any of `residual`, `solve`, `measure` and `trajectory`. Each
    takes the fields and the per-case parameters (empty for most problems), as tensors with the cases first. `residual`
    must be differentiable. The others may call any program, and pgd finds out whether they have a gradient.
    """

    name: str | None = None
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    unobserved: tuple[str, ...] = ()
    """Fields that no task observes, or is judged on."""
    parameter_shapes: dict[str, tuple[int, ...]] = {}
    periodic: tuple[bool, bool] = (False, False)
    units: dict[str, str] = {}
    linear: bool = False
    """Whether `solve` is linear in the inputs, up to a constant."""
    stationary: bool = False
    """Whether the outputs are the inputs at a later time, and so like them that one prior serves for both."""
    inside: Tensor | None = None
    """`(field, *grid.shape)`, false where the data is masked, if it is anywhere. Fields hold zero there."""
    grid: Any
    """The `Domain`. Its type is left open so that a subclass may use what its own kind has, such as `spacing`."""

    def __init__(self, shape: tuple[int, ...] | Domain, **constants: Any) -> None:
        """Data that lies on no regular grid gives its domain in place of a shape."""
        self.constants = constants
        for key, value in constants.items():
            require(not isinstance(value, float) or math.isfinite(value), f"The constant {key} is {value}.")
        if isinstance(shape, Domain) and type(self).make_grid is Problem.make_grid:
            self.grid = shape
        else:
            self.grid = self.make_grid(shape.shape if isinstance(shape, Domain) else shape)
        self.check_constants()

    def make_grid(self, shape: Any) -> Domain:
        return Grid(shape, periodic=self.periodic)

    def check_constants(self) -> None:
        """Raise `PgdError` for constants that the solver cannot handle."""

    def with_constants(self, **changed: float) -> Self:
        """Made anew, since a problem may compute what it needs from its constants when it is built."""
        domain = self.grid if type(self).make_grid is Problem.make_grid else self.grid.shape
        if isinstance(domain, Grid) and type(self).__init__ is not Problem.__init__:
            domain = domain.shape  # as `--problem` gives it
        problem = type(self)(domain, **self.constants | changed)
        problem.name, problem.inside = self.name, self.inside
        return problem

    def constants_shown(self, fields: Fields) -> dict[str, Any]:
        """The constants that can be read off a few cases, for files that store none."""
        return {}

    def residual(self, fields: Fields, parameters: Fields) -> Tensor:
        """`(case, ...)`, zero where the fields satisfy the discrete equations."""
        raise NotImplementedError

    def solve(self, fields: Fields, parameters: Fields) -> Fields:
        """The outputs that belong to the inputs."""
        raise NotImplementedError

    def measure(self, fields: Fields, parameters: Fields) -> Fields:
        """`{name: (case, M)}` from the inputs: what lies on no grid, such as receivers' traces or a well's rates."""
        raise NotImplementedError

    def trajectory(self, fields: Fields, parameters: Fields, times: Tensor) -> Fields:
        """The outputs `(case, time, ...)` at the rising `times (T,)`, which count from the inputs' initial state."""
        raise NotImplementedError

    def solve_estimate(self, fields: Fields, parameters: Fields) -> Fields:
        """`solve` for guidance: the inputs are a blurred estimate, and speed counts for more than digits."""
        return self.solve(self.admissible(fields, parameters), parameters)

    def trajectory_estimate(self, fields: Fields, parameters: Fields, times: Tensor) -> Fields:
        """`trajectory` for guidance, where the derivative may be rough if that makes it quick."""
        return self.trajectory(fields, parameters, times)

    def mixture(self, low: float, high: float, share: Tensor) -> Tensor:
        """What `solve_estimate` should see where a two-valued input is `high` with probability `share`."""
        return low + (high - low) * share

    def admissible(self, fields: Fields, parameters: Fields) -> Fields:
        """Sampled fields, moved into the range that the solver accepts."""
        return fields

    def conserving(self, fields: Fields) -> Fields:
        """Sampled fields, changed so that `admissible` adds nothing to a total that the solver conserves."""
        return fields

    def blurred_into(self, fields: Fields) -> dict[str, tuple[str, float]]:
        """For each input that an output is mainly a blurred copy of: that output, and the blur's length in nodes."""
        return {}

    def mirrored(self, fields: Tensor) -> Tensor:
        """Cases `(case, field, x, y)`, each under a random symmetry of the equation and of the inputs' distribution."""
        return fields

    def known_zeros(self, parameters: Fields) -> Tensor | None:
        """A mask `(case, x, y)` of nodes where the parameters force every field to zero."""
        return None

    def derived(self, fields: Fields) -> Fields:
        """Further quantities to score, from whichever fields are given."""
        return {}

    @property
    def fields(self) -> tuple[str, ...]:
        return (*self.inputs, *self.outputs)

    @property
    def tasks(self) -> tuple[str, ...]:
        """One side alone poses a task only if there are two and all of both can be observed."""
        if self.has_measure and not self.outputs:
            return "inverse", "joint"
        return ("forward", "inverse", "joint") if self.inputs and self.outputs and not self.unobserved else ("joint",)

    @property
    def has_residual(self) -> bool:
        return type(self).residual is not Problem.residual

    @property
    def has_solver(self) -> bool:
        return type(self).solve is not Problem.solve

    @property
    def has_measure(self) -> bool:
        return type(self).measure is not Problem.measure

    @property
    def has_trajectory(self) -> bool:
        return type(self).trajectory is not Problem.trajectory

    @property
    def has_simulator(self) -> bool:
        return self.has_solver or self.has_measure or self.has_trajectory

    @property
    def has_physics(self) -> bool:
        return self.has_residual or self.has_simulator

    @property
    def has_windows(self) -> bool:
        return False

    def observed(self, task: str) -> tuple[str, ...]:
        if task not in self.tasks:
            raise PgdError(f"{self.name or 'This data'} has no task {task!r}. Use --task {' or '.join(self.tasks)}.")
        side = {"forward": self.inputs, "inverse": self.outputs, "joint": self.fields}[task]
        return tuple(name for name in side if name not in self.unobserved)

    def scored(self, task: str) -> tuple[str, ...]:
        side = {"forward": self.outputs, "inverse": self.inputs, "joint": self.fields}[task]
        return tuple(name for name in side if name not in self.unobserved)

    def task_of(self, observed: set[str]) -> str:
        """The task that readings of these fields pose."""
        for task, side in (("forward", self.inputs), ("inverse", self.outputs)):
            if task in self.tasks and observed <= set(side):
                return task
        return "joint"

    def require_positive(self, *names: str) -> None:
        for name in names:
            value = self.constants[name]
            require(value > 0, f"{self.name} needs a positive {name}, not {value}.")


def residual_of(problem: Problem, fields: Fields, parameters: Fields) -> Tensor:
    """As a tensor, though the user's be NumPy's."""
    return torch.as_tensor(problem.residual(fields, parameters), device=next(iter(fields.values())).device)


class NoEquation(Problem):
    """Fields whose equation is not known: only the readings guide the sampler."""

    def __init__(
        self, grid: Domain, inputs: tuple[str, ...], outputs: tuple[str, ...], units: dict[str, str] | None = None
    ) -> None:
        self.grid, self.constants, self.units = grid, {}, units or {}
        self.inputs, self.outputs = tuple(inputs), tuple(outputs)

    def observed(self, task: str) -> tuple[str, ...]:
        return Problem.observed(self._with_sides(task), task)

    def scored(self, task: str) -> tuple[str, ...]:
        return Problem.scored(self._with_sides(task), task)

    def _with_sides(self, task: str) -> Problem:
        """Fields with no inputs pose the joint task. Asked for another, they take the last of them for the output."""
        return self if self.inputs or task == "joint" else NoEquation(self.grid, self.outputs[:-1], self.outputs[-1:])
