"""Two arrays whose names say which is the input."""

from pathlib import Path

from pgd.data.archives.arrays import Arrays
from pgd.data.archives.coordinates import find_coordinates
from pgd.data.archives.layouts.base import Layout, holds

PAIRS = [
    ("f_data", "phi_data", "poisson"),  # DiffusionPDE
    ("f_data", "psi_data", "helmholtz"),  # DiffusionPDE
    ("nu", "tensor", None),  # PDEBench's Darcy flow
]


def recognise(path: Path, arrays: Arrays) -> Layout | None:
    for given, solved, problem in PAIRS:
        if holds(arrays, given, solved):
            return Layout({"a": given, "u": solved}, problem)
    # NeuralOperator's x and y are fields. Beside other fields they are more likely a grid's positions.
    alone = not any(holds(arrays, key) for key in arrays if key not in ("x", "y"))
    if holds(arrays, "x", "y") and alone and len(find_coordinates({key: arrays[key] for key in "xy"})) < 2:
        return Layout({"a": "x", "u": "y"})
    return None
