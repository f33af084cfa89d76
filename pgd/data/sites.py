"""Tables of sites: where sensors are, or may be."""

from dataclasses import replace
from typing import Any

import numpy as np

from pgd.errors import PgdError
from pgd.inference import Readings, task_shown
from pgd.pdes import Problem


def read_sites(
    source: Any, problem: Problem, task: str | None, default_task: str | None = None, **options: Any
) -> Readings:
    """In the order of the table. A site that names no field stands for one of each that the task observes."""
    from pgd.data.tables.sensors import read_sensors

    cases = read_sensors(source, problem.fields, problem.grid, sites=True, **options).cases
    sites = Readings.join([case.readings for case in cases])
    rows = np.concatenate([case.rows for case in cases])  # type: ignore[arg-type]
    return for_task(sites.select(np.argsort(rows, kind="stable")), problem, task, default_task)


def for_task(sites: Readings, problem: Problem, task: str | None, default_task: str | None = None) -> Readings:
    """Each site once. Where the table names no field, it has those of the `task`, which alone may be named, or else
    those of the `default_task`.
    """
    observed = problem.observed(task or default_task or task_shown(sites, problem))
    channels = [problem.fields.index(name) for name in observed]
    if task and (unread := set(sites.field.tolist()) - {*channels, -1}):
        name = problem.fields[unread.pop()]
        raise PgdError(f"The {task} task does not read {name}, which the table names. Drop --task.")
    unnamed = sites.field < 0
    sites = sites.select(np.arange(len(sites)).repeat(np.where(unnamed, len(channels), 1)))
    field = sites.field.copy()
    field[field < 0] = np.tile(channels, unnamed.sum())
    sites = replace(sites, field=field)
    return sites.select(np.sort(np.unique(sites.layout(), axis=0, return_index=True)[1]))
