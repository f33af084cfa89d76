"""Readings of a problem's derived fields, measurements and trajectory, which are no fields of the prior."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pgd.data.tables.columns import Vocabulary
from pgd.data.tables.merging import SensorTable, noises_of, sources_of
from pgd.data.tables.numbers import read_numbers
from pgd.data.tables.opening import read_table
from pgd.data.tables.sensors import read_sensors
from pgd.data.tables.table import Table, labels
from pgd.errors import PgdError, require, warn
from pgd.inference.cases import Case, Readings
from pgd.inference.indirect import Indirect
from pgd.inference.simulated.posing import parse_times, shown_times
from pgd.pdes import Problem

HEADINGS = ("field", "index", "value", "sigma", "case")
UNSTATED = "Readings of {} need their noise, which cannot be estimated. Pass --noise, or add a column sigma."


class _WithIndex(Vocabulary):
    def rate(self, headings: list[str]) -> int:
        return 2 if {"index", "value"} <= {name.lower() for name in headings} else super().rate(headings)


def read_with_indirect(source: Any, problem: Problem, noise: Any, **options: Any) -> SensorTable:
    """As `read_sensors`. A table of measurements has the columns field, index and value, and no places."""
    derived = list(problem.derived({name: torch.ones(1, *problem.grid.shape) for name in problem.fields}))
    sources, measured, placed = sources_of(source), dict[str, list[Indirect]](), []
    for one, sigma in zip(sources, noises_of(noise, len(sources)), strict=True):
        vocabulary, encoding = _WithIndex(problem.fields, problem.grid), options.get("encoding")
        table = read_table(one, vocabulary, encoding, options.get("decimal")) if problem.has_measure else None
        if table and {"index", "value"} <= {name.lower() for name in table.headings}:
            for name, readings in _measurements(table, sigma, options.get("decimal")):
                measured.setdefault(name, []).append(readings)
        else:
            placed.append((one, sigma))
    result = SensorTable([], 0, 0, [], "columns field, index, value", [], True, [_name(one) for one in sources])
    if placed:
        tables, noises = map(list, zip(*placed, strict=True))
        tables = tables[0] if len(tables) == 1 else tables
        result = read_sensors(tables, (*problem.fields, *derived), problem.grid, noises, **options)
        cases = (
            _runs(result.cases)
            if options.get("runs")
            else [(case, np.nan * case.readings.value) for case in result.cases]
        )
        times = np.concatenate([time for _, time in cases])
        shown = shown_times(parse_times(times[~np.isnan(times)], "--trajectory")) if options.get("runs") else ()
        result.cases = [
            replace(_apart(case, time, problem, derived, result.warnings), times=shown) for case, time in cases
        ]
    by_name = {case.name: case for case in result.cases}
    if len(by_name) == len(measured) == 1:
        measured = dict(zip(by_name, measured.values(), strict=True))
    none = Readings.empty(len(problem.grid.names))
    for name, parts in measured.items():
        case = by_name.setdefault(name, Case(len(by_name), name, none))
        case.indirect = Indirect.join([*filter(None, [case.indirect]), *parts])
    return replace(result, cases=list(by_name.values()))


def _name(source: Any) -> str:
    return str(source) if isinstance(source, str | Path) else "readings"


def _measurements(table: Table, noise: float | None, decimal: str | None) -> Iterator[tuple[str, Indirect]]:
    at = {name.lower(): column for column, name in enumerate(table.headings) if name.lower() in HEADINGS}
    require("field" in at, f"{table.source} needs a column field, with the name of each measurement.")
    cells = table.load([at[key] for key in ("field", "case") if key in at])
    columns: dict[int, str] = {at[key]: key for key in ("index", "value", "sigma") if key in at}
    numbers = {columns[key]: values for key, values in read_numbers(table, cells, columns, decimal).items()}
    sigma = np.nan_to_num(numbers.get("sigma", np.nan * numbers["value"]), nan=math.nan if noise is None else noise)
    names, index, read = np.asarray(labels(cells[at["field"]]), str), numbers["index"], ~np.isnan(numbers["value"])
    require(read.any(), f"{table.source} holds no readings.")
    for row in cells.index[read & ~((index >= 0) & (index % 1 == 0) & ~(sigma < 0))][:1]:
        raise PgdError(
            f"{table.source}, row {row}: the index must be a whole number from 0, and sigma not negative. "
            "Readings at places go in a table of their own."
        )
    require(not np.isnan(sigma[read]).any(), UNSTATED.format(names[read][0]))
    cases = np.asarray(labels(cells[at["case"]]), str) if "case" in at else np.full(len(names), "0")
    for case in dict.fromkeys(cases[read].tolist()):
        rows = read & (cases == case)
        entries = index[rows, None].astype(int)
        yield case, Indirect(names[rows], entries, np.ones(entries.shape), numbers["value"][rows], sigma[rows])


def _runs(cases: list[Case]) -> list[tuple[Case, np.ndarray]]:
    """A case for each run, and the time of each of its readings."""
    runs: dict[str, list[Case]] = {}
    for case in cases:
        runs.setdefault(case.name.rpartition(" at ")[0], []).append(case)
    require(any(case.time is not None for case in cases), "--trajectory needs a column time in the table.")
    joined = []
    for index, (name, parts) in enumerate(runs.items()):
        readings, rows = (
            Readings.join([part.readings for part in parts]),
            np.concatenate([np.asarray(part.rows) for part in parts]),
        )
        time = np.repeat(np.array([part.time for part in parts], float), [len(part.readings) for part in parts])
        order = np.argsort(readings.field, kind="stable")
        joined.append((Case(index, name, readings.select(order), rows=rows[order]), time[order]))
    return joined


def _apart(case: Case, time: np.ndarray, problem: Problem, derived: list[str], warnings: list[str]) -> Case:
    """With the readings of derived fields, and those of outputs at a `time`, as indirect ones."""
    output, timed = case.readings.field >= len(problem.inputs), ~np.isnan(time)
    own = ~output | (~timed & (case.readings.field < len(problem.fields)))
    for row in np.asarray(case.rows)[output & own][: int(timed.any())]:
        raise PgdError(f"Row {row} reads an output and has no time. With --trajectory, only inputs may have none.")
    if own.all():
        return case
    readings, indirect = case.readings.select(~own), None
    names = np.array([*problem.fields, *derived])[readings.field]
    if np.isnan(readings.sigma).any():
        require(own.any() and not timed.any(), UNSTATED.format(names[0]))
        if (warning := f"{UNSTATED.format(names[0])} They were left out.") not in warnings:
            warnings.append(warning)
            warn(warning)
    else:
        indirect = Indirect.at_places(readings, names, problem, time[~own])
    by_row = {key: getattr(case, key) for key in ("rows", "stations", "instruments")}
    kept: dict[str, Any] = {key: value[own] for key, value in by_row.items() if value is not None}
    return replace(case, readings=case.readings.select(own), indirect=indirect, **kept)
