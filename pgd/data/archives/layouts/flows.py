"""The Navier-Stokes data of FNO and DiffusionPDE, stored `(case, x, y, time)`."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pgd.data.archives.arrays import Arrays
from pgd.data.archives.layouts.base import Layout, holds
from pgd.data.archives.source import Source
from pgd.domain import Grid

DIMS = ("case", "x", "y", "time")
BOUNDED_TIMES = {"speed0": 4, "speed": 8}  # the two snapshots that DiffusionPDE's sampler reads from its bounded flow


def recognise(path: Path, arrays: Arrays) -> Layout | None:
    for initial, history in (("a", "u"), ("w0", "w")):
        if holds(arrays, initial, history) and arrays[history].shape[:-1] == arrays[initial].shape:
            arrays[history].dims = arrays[history].dims or DIMS
            times = arrays["t"].values().ravel() if "t" in arrays else np.empty(0)
            at_one = np.flatnonzero(np.isclose(times[: arrays[history].shape[-1]], 1, atol=1e-2))
            return Layout({"w0": initial, "w": f"{history}[{at_one[0] if len(at_one) else -1}]"}, "ns", _periodic)
    shape = arrays["data"].shape if holds(arrays, "data") else ()
    named = path.name == "v.npy" or re.search(r"(?i)(?<!non)(?<!non[-_])(?<!un)bounded", str(path))
    if named and len(shape) == 4 and shape[1] == shape[2] and shape[3] > max(BOUNDED_TIMES.values()):
        arrays["data"].dims = DIMS
        return Layout({name: f"data[{time}]" for name, time in BOUNDED_TIMES.items()})
    return None


def _periodic(source: Source) -> None:
    if isinstance(source.grid, Grid) and source.grid.size == (1, 1):
        source.grid = replace(source.grid, periodic=(True, True))
