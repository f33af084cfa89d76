"""The PDE systems. The problem `a-b` is the class `PROBLEM` of the module `a_b`, with `conf/problems/a-b.yaml`."""

import importlib
from functools import cache
from typing import Any

from pgd.domain import Domain, Grid
from pgd.errors import PgdError, require
from pgd.hooks import import_class
from pgd.pdes.base import Fields, NoEquation, Problem, residual_of
from pgd.storage.presets import problem_names, problem_preset

__all__ = ["Fields", "Grid", "NoEquation", "Problem", "built_in", "make_problem", "residual_of", "shipped_equation"]
MOST_SOLVED = 512  # the nodes an axis up to which the built-in solvers are tested


def built_in(name: str, shape: tuple[int, ...] | Domain, **constants: Any) -> Problem:
    """A problem that ships with pgd. Safe for names read from files, as nothing else is imported."""
    require(name in problem_names(), f"Unknown problem {name!r}. Choose from {', '.join(problem_names())}.")
    shape = shape.shape if isinstance(shape, Grid) else shape
    if isinstance(shape, Domain):
        raise PgdError(f"{name} is solved on regular grids, not on {shape} nodes. Pass --problem none, or your own.")
    require(
        max(shape) <= MOST_SOLVED,
        f"{name} needs 4 to {MOST_SOLVED} nodes an axis, and this grid is {shape[0]} x {shape[-1]}. Resample the data.",
    )
    defaults = problem_preset(name)["constants"]
    for key in constants:
        require(key in defaults, f"{name} has no constant {key!r}. It has: {', '.join(defaults) or 'none'}.")
    return importlib.import_module(_module(name)).PROBLEM(shape, **{**defaults, **constants})


def shipped_equation(problem: Problem) -> str | None:
    """The built-in problem whose code this one runs unchanged, whatever it is called."""
    modules = _names_by_module()
    for cls in type(problem).__mro__:
        if cls.__module__ in modules:
            return modules[cls.__module__]
        if any(map(callable, vars(cls).values())):
            break
    return None


@cache
def _names_by_module() -> dict[str, str]:
    return {_module(name): name for name in problem_names()}


def _module(name: str) -> str:
    return f"pgd.pdes.{name.replace('-', '_')}"


def make_problem(name: str, shape: tuple[int, ...] | Domain, **constants: Any) -> Problem:
    """A built-in problem, or the user's class `module.Class`. Only for names that the user has given."""
    module, _, class_name = name.replace(":", ".").rpartition(".")
    if not module:
        return built_in(name, shape, **constants)
    cls = import_class(name, "problem")
    require(isinstance(cls, type) and issubclass(cls, Problem), f"{name} must be a subclass of pgd.Problem.")
    problem = cls(shape.shape if isinstance(shape, Grid) else shape, **constants)
    given = shape.shape if isinstance(shape, Domain) else tuple(shape)
    require(
        problem.grid.shape == given,
        f"{name} makes a domain of {problem.grid.shape}, and the data has {given}. "
        "A mesh's data needs its points beside its fields.",
    )
    problem.inputs, problem.outputs = tuple(problem.inputs), tuple(problem.outputs)
    require(problem.fields, f"{name} names no fields. Set `inputs` and `outputs` on the class.")
    problem.name = f"{module}.{class_name}"
    return problem
