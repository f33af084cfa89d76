"""The PDE systems. The problem `a-b` is the class `PROBLEM` of the module `a_b`, with `conf/problems/a-b.yaml`."""

import importlib
from typing import Any

from pgd.domain.grid import Grid
from pgd.errors import PgdError, require
from pgd.pdes.base import Fields, NoEquation, Problem
from pgd.storage.presets import problem_names, problem_preset

__all__ = ["Fields", "Grid", "NoEquation", "Problem", "built_in", "make_problem"]


def built_in(name: str, shape: tuple[int, int], **constants: Any) -> Problem:
    """A problem that ships with pgd. Safe for names read from files, as nothing else is imported."""
    require(name in problem_names(), f"Unknown problem {name!r}. Choose from {', '.join(problem_names())}.")
    defaults = problem_preset(name)["constants"]
    for key in constants:
        require(key in defaults, f"{name} has no constant {key!r}. It has: {', '.join(defaults) or 'none'}.")
    module = importlib.import_module(f"pgd.pdes.{name.replace('-', '_')}")
    return module.PROBLEM(shape, **{**defaults, **constants})


def make_problem(name: str, shape: tuple[int, int], **constants: Any) -> Problem:
    """A built-in problem, or the user's class `module.Class`. Only for names that the user has given."""
    module, _, class_name = name.replace(":", ".").rpartition(".")
    if not module:
        return built_in(name, shape, **constants)
    try:
        cls = getattr(importlib.import_module(module), class_name)
    except (ImportError, AttributeError) as error:
        raise PgdError(f"Cannot import the problem {name}: {error}. Run from its folder or set PYTHONPATH.") from error
    require(isinstance(cls, type) and issubclass(cls, Problem), f"{name} must be a subclass of pgd.Problem.")
    problem = cls(shape, **constants)
    problem.inputs, problem.outputs = tuple(problem.inputs), tuple(problem.outputs)
    require(problem.fields, f"{name} names no fields. Set `inputs` and `outputs` on the class.")
    problem.name = f"{module}.{class_name}"
    return problem
