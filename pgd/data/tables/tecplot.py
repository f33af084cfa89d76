"""Tecplot's ASCII files, with values at points. A zone's `SOLUTIONTIME` is its time."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from pgd.data.tables.numbers import is_number
from pgd.data.tables.table import Table, Text
from pgd.errors import require


def read(text: Text) -> Table | None:
    start = next((index for index, line in enumerate(text.head[:50]) if re.match(r"(?i)\s*variables\s*=", line)), None)
    if start is None:
        return None
    zones: list[tuple[str, list[int]]] = [("", [])]
    for index, line in enumerate(text.lines[start:], start):
        first = re.match(r"[\s,]*([^\s,]*)", line)[1]  # type: ignore[index]
        if first.upper() == "ZONE":
            zones.append(("", []))
        if is_number(first) or first.lower() == "nan":
            zones[-1][1].append(index)
        elif not first.startswith("#"):
            zones[-1] = (f"{zones[-1][0]}\n{line}", zones[-1][1])
    declared = re.split(r"(?im)^\s*(?:\w*auxdata\b|\w+\s*=)", zones[0][0].partition("=")[2])[0]
    headings = ["".join(parts).strip() for parts in re.findall(r""""([^"]*)"|'([^']*)'|([^\s,]+)""", declared)]
    parts = [_zone(text, *zone, len(headings), number) for number, zone in enumerate(zones) if zone[1]]
    require(parts, f"{text.path} holds no readings.")
    cells = pd.concat(parts)
    timed = all(re.search("(?i)solutiontime", record) for record, rows in zones if rows)
    further = ["time" if timed else "zone"] if len(parts) > 1 else []
    return Table(str(text.path), start + 1, headings + further, lambda kept: cells)


def _zone(text: Text, record: str, rows: list[int], width: int, number: int) -> pd.DataFrame:
    settings = {key.upper(): value.upper() for key, value in re.findall(r'(\w+)\s*=\s*("[^"]*"|[^\s,]+)', record)}
    where = f"{text.path}, row {rows[0] + 1}"
    require(
        not re.search("(?i)cellcentered|varsharelist|passivevarlist", record),
        f"{where}: this zone lacks some values at its points. Export it with point packing and nodal values.",
    )
    tokens = [text.lines[index].replace(",", " ").split() for index in rows]
    values, lines = np.concatenate(tokens).astype(object), np.repeat(rows, list(map(len, tokens))) + 1
    sizes = [settings[key] for key in ("N", "NODES") if key in settings]
    elements, sizes = bool(sizes), sizes or [settings[key] for key in "IJK" if key in settings]
    count = math.prod(int(size) for size in sizes if size.isdigit()) if sizes else len(values) // max(width, 1)
    block = "BLOCK" in settings.get("DATAPACKING", settings.get("F", ""))
    # Tecplot's versions differ on the default packing, so without one each line must be a point.
    packed = "DATAPACKING" in settings or "F" in settings or all(len(row) == width for row in tokens[:count])
    require(
        packed and (len(values) >= count * width if elements else len(values) == count * width),
        f"{where}: the zone is truncated or states no packing: {len(values)} numbers for {width} variables.",
    )
    order: Any = "F" if block else "C"
    values, lines = (part[: count * width].reshape(count, width, order=order) for part in (values, lines))
    label = re.search(r"(?i)solutiontime\s*=\s*([^\s,]+)", record)
    zone = pd.DataFrame(values, lines[:, 0])
    zone[width] = label[1] if label else str(number)
    return zone
