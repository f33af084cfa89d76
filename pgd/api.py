"""From readings to a posterior in one call, for notebooks."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pgd.data.cases import CaseResult
from pgd.data.sensors import parse_rows, read_sensors
from pgd.data.tables import Rows
from pgd.errors import PgdError, PgdWarning, require
from pgd.inference.engine import Engine
from pgd.inference.matching import checked_parameters, physics_note, problem_for
from pgd.inference.settings import choose_settings
from pgd.pdes import Problem
from pgd.prior.file import Prior, load_prior
from pgd.reporting.figures import field_panels


class Posterior(CaseResult):
    """`mean`, `std` and `probability` map fields to `(x, y)` arrays, and `samples` to `(draw, x, y)`."""

    def plot(self, fields: Sequence[str] | None = None) -> Figure:
        """Readings, mean and spread of each field."""
        return field_panels(self, fields)


def recover(
    prior: Prior | str | Path,
    readings: str | Path | Mapping[str, Any],
    *,
    noise: float = 0.0,
    case: str | None = None,
    problem: Problem | str | None = None,
    parameters: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: str = "cpu",
    **options: Any,
) -> Posterior:
    """The posterior of all fields, given one case's readings.

    `readings` is a sensor table's path, or its columns as a dict or DataFrame; a single value stands for a whole
    column. `case` picks one of several in the table. `options` are the sampler options of `pgd.predict`.
    """
    prior = prior if isinstance(prior, Prior) else load_prior(prior)
    problem = problem_for(prior, problem)
    if isinstance(readings, str | Path):
        table = read_sensors(readings, problem.fields, problem.grid, noise)
    else:
        table = parse_rows(Path("readings"), _rows(readings), problem.fields, problem.grid, noise, decimal=".")
    chosen = [entry for entry in table.cases if case is None or entry.name == str(case)]
    require(len(chosen) == 1, f"Pass case=, one of: {', '.join(entry.name for entry in table.cases[:10])}.")
    notes = [physics_note(prior, problem), f"{table.missing} missing values were skipped." if table.missing else ""]
    for note in filter(None, notes):
        warnings.warn(note, PgdWarning, stacklevel=2)
    task = problem.task_of({problem.fields[index] for index in chosen[0].readings.field})
    engine = Engine(prior, problem, choose_settings(problem, task, **options), seed).to(device)
    engine.check_limits(len(chosen[0].readings), batch_size=1)
    return Posterior(**vars(engine([replace(chosen[0], parameters=checked_parameters(problem, parameters))])[0]))


def _rows(columns: Mapping[str, Any]) -> Rows:
    names = list(columns)
    require({"x", "y"} <= {str(name).strip().lower() for name in names}, "The readings need the columns x and y.")
    try:
        arrays = np.broadcast_arrays(*(np.ravel(columns[name]) for name in names))
    except ValueError as error:
        raise PgdError("The readings' columns differ in length.") from error
    body = ([str(cell).strip() for cell in row] for row in zip(*(array.tolist() for array in arrays), strict=True))
    return [(0, [str(name).strip() for name in names]), *enumerate(body, 1)]  # type: ignore[list-item]
