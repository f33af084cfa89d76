"""Checks that a prior, a problem and the user's parameters belong together."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pgd.domain import Grid, same_domain
from pgd.errors import PgdError, require
from pgd.inference.prior import Prior
from pgd.pdes import NoEquation, Problem, make_problem
from pgd.storage.presets import problem_names


def problem_for(prior: Prior, named: str | Problem | None, constants: Mapping[str, Any] | None = None) -> Problem:
    """The problem that the user named, or else the prior's own if that is built in."""
    if isinstance(named, Problem):
        problem = named
    elif named == "none" or (named is None and prior.problem_name not in problem_names()):
        problem = NoEquation(prior.grid, prior.inputs, prior.outputs, prior.units)
    else:
        name = (named or str(prior.problem_name)).replace(":", ".")
        stored = prior.constants if name == prior.problem_name else {}
        problem = make_problem(name, prior.grid, **{**stored, **(constants or {})})
    require(
        problem.fields == prior.fields and problem.grid.shape == prior.grid.shape,
        f"{problem.name} has the fields {', '.join(problem.fields)} at {problem.grid}, and the prior has "
        f"{', '.join(prior.fields)} at {prior.grid}. Use a prior that was trained on this problem.",
    )
    if prior.fit.masked:
        problem.inside = prior.fit.inside
    return problem


def mismatch(prior: Prior, data: Problem) -> str:
    """Why the prior does not fit data of this problem; empty if it does."""
    if set(prior.fields) != set(data.fields):
        return f"its fields are {', '.join(prior.fields)} and the data's are {', '.join(data.fields)}"
    if prior.grid.shape != data.grid.shape:
        return f"its grid is {prior.grid} and the data's is {data.grid}"
    if not isinstance(prior.grid, Grid) and not same_domain(prior.grid, data.grid):
        return "its nodes lie elsewhere than the data's, or in another order"
    if prior.problem_name != data.name and {prior.problem_name, data.name} <= set(problem_names()):
        return f"it is a prior of {prior.problem_name} and the data is of {data.name}"
    return ""


def physics_note(prior: Prior, problem: Problem) -> str:
    if problem.has_physics:
        return ""
    hint = f" To use the prior's equation, pass --problem {prior.problem_name}." if prior.problem_name else ""
    return f"No equation is known, so no physics was used: only the prior and the readings.{hint}"


def checked_parameters(problem: Problem, given: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
    parameters = {}
    for name, value in (given or {}).items():
        shapes = problem.parameter_shapes
        require(name in shapes, f"The problem has no parameter {name!r}. It has: {', '.join(shapes) or 'none'}.")
        try:
            parameters[name] = np.asarray_chkfinite(value, np.float32).reshape(shapes[name])
        except (ValueError, TypeError) as error:
            raise PgdError(f"The parameter {name} must be finite numbers shaped {shapes[name]}.") from error
    return parameters
