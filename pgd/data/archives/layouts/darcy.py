"""Darcy flow as FNO and DiffusionPDE publish it: sampled at cell centres, with no constants."""

from pathlib import Path

import numpy as np
import scipy

from pgd.data.archives.arrays import Arrays
from pgd.data.archives.layouts.base import Layout, holds
from pgd.data.archives.source import Reader, Source


def recognise(path: Path, arrays: Arrays) -> Layout | None:
    for given, solved in (("thresh_a_data", "thresh_p_data"), ("coeff", "sol")):
        if holds(arrays, given, solved):
            return Layout({"a": given, "u": solved}, "darcy", _adjust)
    return None


def _adjust(source: Source) -> None:
    source.fields["u"] = _at_nodes(source.fields["u"])
    source.note += "; u is interpolated from cell centres to the nodes"


def _at_nodes(reader: Reader) -> Reader:
    """Bilinear interpolation from `(i + 1/2) / n` to `i / (n - 1)`, of a field that is zero on the walls."""

    def read(case: int) -> np.ndarray:
        centres = np.asarray(reader(case), np.float64)
        inner = np.meshgrid(*(np.linspace(0, 1, n)[1:-1] * n - 0.5 for n in centres.shape), indexing="ij")
        return np.pad(scipy.ndimage.map_coordinates(centres, inner, order=1), 1)

    return read
