"""DiffusionPDE's Burgers data: `output` is each case's history over one time unit, and `input` its first state."""

from pathlib import Path

import numpy as np

from pgd.data.archives.arrays import Arrays
from pgd.data.archives.layouts.base import Layout, holds
from pgd.data.archives.source import Source
from pgd.pdes import Grid


def recognise(path: Path, arrays: Arrays) -> Layout | None:
    if not (holds(arrays, "output") and "input" in arrays and len(arrays["input"].shape) == 2):
        return None
    history, first = arrays["output"].values((0, slice(None), slice(None))), arrays["input"].values((0, slice(None)))
    # Its generator stores time first and its README says space first, so the initial state decides.
    for state, dims in ((history[0], ("case", "time", "x")), (history[:, 0], ("case", "x", "time"))):
        if state.shape == first.shape and np.allclose(state, first):
            arrays["output"].dims = dims
            del arrays["input"]
            return Layout({"u": "output"}, adjust=_space_and_time)
    return None


def _space_and_time(source: Source) -> None:
    source.layout, (nodes, times) = None, source.grid.shape
    source.grid = Grid((nodes, times), periodic=(True, False), names=("x", "time"))
