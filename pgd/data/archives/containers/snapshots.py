"""A mesh at one time, as arrays in memory. meshio and VTK are both brought to this form."""

import re
from collections.abc import Mapping

import numpy as np

from pgd.data.archives.arrays import Array, Arrays
from pgd.data.archives.meshes import CENTRES, UNCUT
from pgd.domain.cells import stack_cells

GEOMETRY = ("points", "cells", UNCUT, CENTRES)
BOOKKEEPING = ("gmsh:", "vtk", "medit:")  # how the programs' own arrays begin
VALID = "vtkValidPointMask"  # VTK's probes write 0 here, and in every field, where they missed the mesh
Values = Mapping[str, np.ndarray]


def geometry(points: np.ndarray, blocks: list[list[np.ndarray]], solid: bool) -> Arrays:
    """Each block has its cells twice: cut up, for values on the nodes, and uncut, for values on the cells."""
    tables = zip(("cells", UNCUT), zip(*blocks, strict=True), strict=False)
    cells = {key: Array.of(stack_cells(list(parts)), ("cell", "corner"), solid=solid) for key, parts in tables}
    return {"points": Array.of(points, ("node", "coordinate"))} | cells


def fields(stored: Values, dims: tuple[str, ...], shape: tuple[int, ...] = (-1,), **attrs: bool) -> Arrays:
    """VTK's first axis runs fastest. An array of several columns is a vector."""
    arrays = {}
    for key, values in stored.items():
        if key.startswith(BOOKKEEPING) or key in (*GEOMETRY, "time"):
            continue
        key, values = re.sub(r"\s*/\s*", "_", key), values.reshape(len(values), -1)  # a slash would mean a group
        if VALID in stored and values.dtype.kind == "f":
            values = np.where(stored[VALID].reshape(-1, 1) != 0, values, np.nan)
        values = values.reshape(*shape, values.shape[1], order="F")
        vector = values.shape[-1] > 1
        arrays[key] = Array.of(values if vector else values[..., 0], dims + (f"{key} component",) * vector, **attrs)
    return arrays


def stated_time(field_data: Values) -> Arrays:
    """`TimeValue` is VTK's own name for it."""
    return {"time": Array.of(np.ravel(field_data["TimeValue"])[:1], ("case",))} if "TimeValue" in field_data else {}
