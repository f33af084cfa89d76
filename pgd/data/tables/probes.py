"""OpenFOAM's probes: comments give the places, each row is a time, and the file's name is the field."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from pgd.data.tables.body import table_under
from pgd.data.tables.table import Table, Text
from pgd.errors import require

PROBE = re.compile(r"#\s*Probe\s+\d+\s*\(\s*(\S+)\s+(\S+)\s+([^\s)]+)\s*\)")


def read(text: Text) -> Table | None:
    if not any(map(PROBE.match, text.head[:5])):
        return None
    places = np.array([probe.groups() for probe in map(PROBE.match, text.lines) if probe], object)
    lines = ["" if line.startswith("#") else re.sub("[()]", " ", line) for line in text.lines]
    width = len(next((line for line in lines if line.strip()), "").split())
    components, rest = divmod(width - 1, len(places))
    require(components > 0 and not rest, f"{text.path} is truncated: its rows do not fit its {len(places)} probes.")
    for row, line in enumerate(lines, 1):
        require(len(line.split()) in (0, width), f"{text.path} is truncated or damaged in row {row}.")
    rows = table_under(replace(text, content="\n".join(lines)), -1, [""] * width, 0, " ").load([0])
    values = rows.iloc[:, 1:].to_numpy().reshape(-1, components)
    columns = [rows[0].to_numpy().repeat(len(places)), *np.tile(places, (len(rows), 1)).T, *values.T]
    cells = pd.DataFrame(dict(enumerate(columns)), rows.index.repeat(len(places)))
    name = text.path.stem
    fields = [name] if components == 1 else [f"{name}:{index}" for index in range(components)]
    return Table(str(text.path), 1, ["time", "x", "y", "z", *fields], lambda kept: cells)
