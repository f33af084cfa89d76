"""Which PDE a dataset has, and whether its cases obey it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from pgd.data.archives.source import Source
from pgd.errors import PgdError, require
from pgd.pdes import MOST_SOLVED, Fields, Grid, NoEquation, Problem, make_problem, residual_of
from pgd.storage.presets import problem_names

Sample = Callable[[Sequence[str], int], tuple[Fields, Fields]]
"""From `names` and `count`: those fields, and the parameters, of at most `count` cases without gaps, zero if masked."""
TRIED_CASES = 5  # trades solves on opening against a median that two stray cases cannot move
SOLVE_TOLERANCE = 0.1  # relative error: room for another solver's discretisation, against missing wrong constants
RESIDUAL_TOLERANCE = 0.5  # of the residual of cases mixed at random: the same trade


def find_problem(
    source: Source,
    sample: Sample,
    name: str | None,
    constants: dict[str, Any],
    inputs: Sequence[str] | None,
    masks: dict[str, np.ndarray] | None = None,
) -> tuple[Problem, list[str]]:
    """The problem that the user names, or else the file's own, and any warnings about it."""
    names, warnings = tuple(source.fields), []
    guessed = source.problem if isinstance(source.grid, Grid) and max(source.grid.shape) <= MOST_SOLVED else None
    if wanted := (guessed if name in (None, "none") else name):
        known = source.constants if wanted == source.problem else {}
        problem = make_problem(wanted, source.grid, **{**known, **constants})
        require(
            set(problem.fields) <= set(names),
            f"{wanted} has the fields {', '.join(problem.fields)}, and {source.path} has {', '.join(names)}. "
            "Map them with --fields.",
        )
        if name != "none":
            if source.certain and wanted == source.problem and problem.constants == source.constants:
                return problem, []
            masked = bool(masks) and wanted in problem_names()
            fields, parameters = ({}, {}) if masked else sample(problem.fields, TRIED_CASES)
            require(fields or not name, f"{source.path} has masked nodes or gaps, which {name} cannot be solved on.")
            if fields and (shown := problem.constants_shown(fields)) and not source.certain:
                problem = make_problem(wanted, source.grid, **{**shown, **constants})
            if masks:
                whole = np.ones(source.grid.shape, bool)
                problem.inside = torch.from_numpy(np.stack([masks.get(key, whole) for key in problem.fields]))
            if not (fault := _disobedience(problem, fields, parameters) if fields else "has gaps"):
                return problem, []
            if name or source.certain:
                return problem, [
                    f"{source.path} {fault}, so results that use {wanted} will be wrong. Correct --constants, "
                    "--fields or --dims, or pass --problem none."
                ]
            warnings.append(
                f"{source.path} looks like {wanted} data but {fault}, so none is used. "
                f"Pass --problem {wanted} with the right --constants to use it."
            )
        inputs = inputs or problem.inputs
    inputs = tuple(_usual_inputs(source) if inputs is None else inputs)
    require(set(inputs) <= set(names), f"--inputs must be among the fields {', '.join(names)}.")
    outputs = tuple(key for key in names if key not in inputs)
    return NoEquation(source.grid, tuple(inputs), outputs, source.units), warnings


def _usual_inputs(source: Source) -> tuple[str, ...]:
    """In a set of solved problems the last field is the output. An archive's variables only occur together."""
    names, grid = tuple(source.fields), source.grid
    archive = source.in_time or grid.spherical or type(grid) is not Grid
    return () if archive and names != ("a", "u") else names[:-1]


def _disobedience(problem: Problem, fields: Fields, parameters: Fields) -> str:
    """Empty if the median case obeys the equation, so that one stray case decides nothing."""
    if problem.has_solver and set(problem.parameter_shapes) <= set(parameters):
        cases = range(len(next(iter(fields.values()))))
        error = torch.tensor([_solve_error(problem, fields, parameters, case) for case in cases]).median().item()
        return "" if error < SOLVE_TOLERANCE else f"is {min(error, 99):.0%} off its equation"
    if problem.has_residual and len(next(iter(fields.values()))) > 1:
        right, wrong = (
            residual_of(problem, given, parameters)
            .double()
            .reshape(len(given[problem.fields[0]]), -1)
            .norm(dim=1)
            .median()
            .item()
            for given in (fields, mismatched(problem, fields))
        )
        return "" if right <= RESIDUAL_TOLERANCE * wrong else "is as far off its equation as cases mixed at random"
    return ""


def _solve_error(problem: Problem, fields: Fields, parameters: Fields, case: int) -> float:
    fields, parameters = ({name: value[[case]] for name, value in part.items()} for part in (fields, parameters))
    try:
        solved = problem.solve(problem.admissible(fields, parameters), parameters)
    except PgdError:
        return torch.inf
    errors = [(solved[name] - fields[name]).double().norm() / fields[name].double().norm() for name in solved]
    return torch.stack(errors).nan_to_num(torch.inf).max().item()


def mismatched(problem: Problem, fields: Fields) -> Fields:
    """Each case with the outputs of another or, where there is one side only, with half of each of its fields."""
    if problem.inputs and problem.outputs:
        return {**fields, **{name: fields[name].roll(1, 0) for name in problem.outputs}}
    half = problem.grid.shape[-1] // 2
    return {name: torch.cat([field[..., :half], field.roll(1, 0)[..., half:]], -1) for name, field in fields.items()}
