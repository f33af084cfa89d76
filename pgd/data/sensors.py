"""Sensor tables: `x,y,field,value` or one column a field, with optional `sigma` and `case`."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pgd.data.cases import Case, Readings
from pgd.data.tables import MISSING, Cell, Numbers, Rows, read_table
from pgd.errors import PgdError, require
from pgd.pdes import Grid

COLUMNS = ("x", "y", "field", "value", "sigma", "case")
EDGE_TOLERANCE = 1e-6


@dataclass
class SensorTable:
    cases: list[Case]
    missing: int
    repeated: int
    ignored: list[str]

    def describe(self) -> str:
        readings = sum(len(case.readings) for case in self.cases)
        ignored = f"; ignored columns: {', '.join(self.ignored)}" if self.ignored else ""
        return (
            f"{len(self.cases)} cases, {readings} readings; {self.missing} missing values skipped, "
            f"{self.repeated} repeated readings combined{ignored}"
        )


def read_sensors(
    path: str | Path,
    fields: Sequence[str],
    grid: Grid,
    noise: float = 0.0,
    encoding: str | None = None,
    decimal: str | None = None,
) -> SensorTable:
    """`noise` is the `sigma` of readings that state none."""
    rows = read_table(Path(path), lambda cells: {"x", "y"} <= {_heading(cell).lower() for cell in cells}, encoding)
    return parse_rows(Path(path), rows, fields, grid, noise, decimal)


def parse_rows(
    path: Path, rows: Rows, fields: Sequence[str], grid: Grid, noise: float, decimal: str | None = None
) -> SensorTable:
    require(0 <= noise < np.inf, f"--noise must be zero or more, not {noise}.")
    columns, field_columns, ignored = _columns(path, *rows[0], fields)
    body = list(_body(path, rows))
    numeric = [index for name, index in columns.items() if name not in ("field", "case")] + list(field_columns.values())
    numbers = Numbers(path, [(row, cells[index]) for row, cells in body for index in numeric], decimal)
    cases: dict[str, list[tuple[float, ...]]] = defaultdict(list)
    missing = 0
    for row, cells in body:
        where = f"{path}, row {row}"
        name = _label(cells[columns["case"]]) if "case" in columns else "0"
        for field, index in field_columns.items() or [(_label(cells[columns["field"]]), columns["value"])]:
            value = numbers.read(cells[index], row, field if field_columns else "value")
            x, y, sigma = (
                numbers.read(cells[columns[key]], row, key) if key in columns else None for key in ("x", "y", "sigma")
            )
            if value is None or x is None or y is None:
                missing += 1
                if name:
                    cases.setdefault(name, [])
                continue
            known = _match(field, fields)
            require(known, f"{where}: unknown field {field!r}. The prior's fields are {', '.join(fields)}.")
            require(name, f"{where}: the case is empty. Name it in every row.")
            require(sigma is None or sigma >= 0, f"{where}: sigma is {sigma}, and must not be negative.")
            cases[name].append(
                (fields.index(known), *_inside(x, y, grid, where), value, noise if sigma is None else sigma)
            )
    require(any(cases.values()), f"{path} holds no readings ({missing} missing values).")
    for name, entries in cases.items():
        require(entries, f"{path}: case {name!r} has no readings, only missing values. Remove its rows.")
    combined = [Case(index, name, _combine(np.array(entries))) for index, (name, entries) in enumerate(cases.items())]
    repeated = sum(map(len, cases.values())) - sum(len(case.readings) for case in combined)
    return SensorTable(combined, missing, repeated, ignored)


def _label(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def _heading(cell: Cell) -> str:
    """Without a comment sign, a unit in brackets, or a trailing colon."""
    return re.sub(r"^#\s*|\s*[(\[].*[)\]]$|\s*[:*]$", "", _label(cell))


def _match(name: str, fields: Sequence[str]) -> str:
    """The field of that name, in any letter case if only one fits; otherwise empty."""
    fitting = [field for field in fields if field == name] or [
        field for field in fields if field.lower() == name.lower()
    ]
    return fitting[0] if len(fitting) == 1 else ""


def _columns(
    path: Path, row: int, header: list[Cell], fields: Sequence[str]
) -> tuple[dict[str, int], dict[str, int], list[str]]:
    """The positions of the fixed columns and of the one-per-field columns, and the headings of the rest."""
    columns: dict[str, int] = {}
    field_columns: dict[str, int] = {}
    ignored = []
    long = {"field", "value"} <= {_heading(cell).lower() for cell in header}
    for index, cell in enumerate(header):
        field = "" if long else _match(_label(cell), fields) or _match(_heading(cell), fields)
        name, target = (field, field_columns) if field else (_heading(cell).lower(), columns)
        if field or name in COLUMNS:
            require(name not in target, f"{path}, row {row}: the column {name} appears twice. Keep one.")
            target[name] = index
        elif cell != "":
            ignored.append(_label(cell))
    require(
        long or (field_columns and not {"field", "value"} & set(columns)),
        f"{path}, row {row}: expected the columns field and value, "
        f"or columns named after fields ({', '.join(fields)}), "
        f"and found {', '.join(map(_label, header))}.",
    )
    return columns, field_columns, ignored


def _body(path: Path, rows: Rows) -> Iterator[tuple[int, list[Cell]]]:
    header = rows[0][1]
    for row, cells in rows[1:]:
        comment = str(cells[0]).startswith("#") and (_heading(header[0]).lower() in ("x", "y") or not any(cells[1:]))
        if cells == header or (comment and str(cells[0]).lower() not in MISSING):
            continue
        require(
            all(cell == "" for cell in cells[len(header) :]),
            f"{path}, row {row}: {len(cells)} cells under {len(header)} headings. With decimal commas, "
            "separate by semicolons.",
        )
        yield row, [*cells, *[""] * (len(header) - len(cells))]


def _inside(x: float, y: float, grid: Grid, where: str) -> list[float]:
    point = []
    for axis, value in enumerate((x, y)):
        low, size = grid.origin[axis], grid.size[axis]
        if not -EDGE_TOLERANCE <= (value - low) / size <= 1 + EDGE_TOLERANCE:
            raise PgdError(
                f"{where}: {'xy'[axis]} = {value:g} is outside the domain, {low:g} to {low + size:g}. Check its units."
            )
        value = min(max(value, low), low + size)
        point.append(low if grid.periodic[axis] and value == low + size else value)
    return point


def _combine(entries: np.ndarray) -> Readings:
    """Readings at one point become their precision-weighted mean. Exact ones outrank noisy ones.

    Exact readings that disagree show their own noise, and get the standard error of their mean.
    """
    places, group = np.unique(entries[:, :3], axis=0, return_inverse=True)
    value, sigma = entries[:, 3], entries[:, 4]
    exact = np.bincount(group, sigma == 0)
    weight = np.where(exact[group] > 0, sigma == 0, np.maximum(sigma, 1e-100) ** -2.0)
    total = np.bincount(group, weight)
    mean = np.bincount(group, weight / total[group] * value)
    scatter = np.bincount(group, (sigma == 0) * (value - mean[group]) ** 2) / np.maximum(exact * (exact - 1), 1)
    return Readings(places[:, 0].astype(int), places[:, 1:], mean, np.sqrt(np.where(exact > 0, scatter, 1 / total)))
