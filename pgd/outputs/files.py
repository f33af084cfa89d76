"""The files that open anywhere, written in one pass that holds one case at a time."""

import csv
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from pgd.inference import CaseResult
from pgd.outputs.netcdf import Maps
from pgd.outputs.sequence import CaseSequence
from pgd.outputs.statistics import COLUMNS, Request, Statistics
from pgd.outputs.vtu import COLLECTION, vtu_files, write_collection, write_vtu
from pgd.reporting.constants import columns_of, constants_of
from pgd.reporting.tables import not_a_formula
from pgd.storage.files import atomic

Rows = Iterator[list[Any]]


def file_names(request: Request, cases: int) -> list[str]:
    meshes = vtu_files(request.domain, cases)
    further = (["points.csv"] if request.points else []) + ([COLLECTION] if meshes else [])
    return ["predictions.nc", "quantities.csv", *further, *meshes]


def write_files(
    folder: Path,
    request: Request,
    sequence: CaseSequence,
    results: Iterable[CaseResult],
    watch: Callable[[CaseResult, dict[str, Statistics]], None] | None = None,
) -> None:
    """`results` come in the `sequence`'s order, and `watch` is shown each with its statistics."""
    tables = {name: rows for name, rows in ROWS.items() if name in file_names(request, 0)}
    meshes = vtu_files(request.domain, len(sequence))
    with ExitStack() as stack:
        store = stack.enter_context(Maps(request, sequence).writing(folder / "predictions.nc"))
        writers = {name: stack.enter_context(_csv(folder / name)) for name in tables}
        for name, write in writers.items():
            write([sequence.heading, *headings(request)[name]])
        for position, (result, label) in enumerate(zip(results, sequence.labels, strict=True)):
            case = request.statistics(result)
            store(position, case)
            for name, rows in tables.items():
                for row in rows(request, result, case):
                    writers[name]([label, *row])
            if meshes:
                write_vtu(folder / meshes[position], request.domain, case)
            if watch:
                watch(result, case)
    if meshes:
        write_collection(folder, meshes, sequence)


def headings(request: Request) -> dict[str, list[str]]:
    place = request.points.headings if request.points else []
    return {"quantities.csv": ["field", "quantity", *COLUMNS], "points.csv": [*place, "field", *COLUMNS]}


def quantity_rows(request: Request, result: CaseResult, case: Mapping[str, Statistics]) -> Rows:
    for field in request.fields:
        for quantity, columns in case[field].quantities.items():
            yield [field, quantity, *_rounded(columns)]
    for constant in constants_of(result):
        yield [constant.name, "constant", *_rounded(columns_of(result, constant))]


def point_rows(request: Request, result: CaseResult, case: Mapping[str, Statistics]) -> Rows:
    if points := request.points:
        columns = {field: iter(statistics.points) for field, statistics in case.items()}
        for label, field in zip(points.labels, points.fields.tolist(), strict=True):
            yield [*label, field, *_rounded(next(columns[field]))]


ROWS = {"quantities.csv": quantity_rows, "points.csv": point_rows}


def _rounded(values: Iterable[float]) -> list[float]:
    """To the draws' single precision."""
    return [float(f"{value:.8g}") for value in values]


@contextmanager
def _csv(path: Path) -> Iterator[Callable[[list[Any]], object]]:
    """Gives a function that writes a row. NaN is an empty cell."""
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        yield lambda row: writer.writerow([not_a_formula(cell) if cell == cell else "" for cell in row])
