"""VTU, VTK, XDMF and Gmsh files, through meshio: the arrays `points` and `cells`, and the values on either."""

import contextlib
import io
import re
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from pgd.data.archives.arrays import Array, Arrays, Index
from pgd.domain.simplices import FOUR_TRIANGLES
from pgd.errors import PgdError, require

SUFFIXES = (".vtu", ".vtk", ".xdmf", ".xmf", ".msh")
MARKS = {b"<VTKFile": "vtu", b"# vtk DataFile": "vtk", b"<Xdmf": "xdmf", b"$MeshFormat": "gmsh"}
PIECES = {
    "triangle6": FOUR_TRIANGLES,
    "quad8": [[0, 4, 7], [1, 5, 4], [2, 6, 5], [3, 7, 6], [4, 5, 6], [4, 6, 7]],
    "quad9": [[0, 4, 8, 7], [4, 1, 5, 8], [8, 5, 2, 6], [7, 8, 6, 3]],
    "tetra10": [list(range(10))],
}
"""Quadratic cells as linear ones, so that all their nodes count. Other curved cells keep only their corners."""
CORNERS = {"triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8, "polygon": None}
STATIC = ("points", "cells", "time")
BOOKKEEPING = ("gmsh:", "vtk", "medit:")


def opens(path: Path, head: bytes) -> bool:
    return _format(head) is not None


def arrays(path: Path) -> Arrays:
    """Nothing is kept of the file but its shapes, as a folder may have one for each case."""
    stamp, times = path.stat().st_mtime_ns, _times(path)
    first, solid = _step(path, stamp, 0 if times else None)
    by_key, flat = {}, not np.ptp(first["points"][1][:, 2:], axis=0).any()
    for key, (dims, values) in first.items():
        cases = () if key in STATIC else (len(times) or 1,)
        read = partial(_read, path, stamp, key, len(times))
        attrs: dict[str, Any] = {"solid": solid} if key == "cells" else {"invented_dims": True}
        if dims[-1].endswith(" component") and values.shape[1] == 3 and flat and not values[:, 2].any():
            attrs["used_components"] = 2  # the formats pad a plane's vectors
        by_key[key] = Array((*cases, *values.shape), values.dtype, read, ("case",) * len(cases) + dims, attrs)
    return by_key | ({"time": Array.of(times, ("case",))} if times else {})


def _format(head: bytes) -> str | None:
    return next((name for mark, name in MARKS.items() if mark in head and head.lstrip()[:1] in b"<#$"), None)


def _times(path: Path) -> list[float]:
    """Those of an XDMF series. Other files have none."""
    with path.open("rb") as file:
        if _format(file.read(512)) != "xdmf":
            return []
    steps = ElementTree.parse(path).iterfind(".//Grid[@CollectionType='Temporal']/Grid/Time")
    return [float(step.attrib["Value"]) for step in steps]


def _read(path: Path, stamp: int, key: str, steps: int, index: Index) -> np.ndarray:
    def at(step: int) -> np.ndarray:
        return _step(path, stamp, step if steps else None)[0][key][1]

    if key in STATIC:
        return at(0)[index]
    if isinstance(index[0], slice):
        return np.stack([at(step)[index[1:]] for step in range(steps or 1)[index[0]]])
    return at(index[0])[index[1:]]


@lru_cache(1)
def _step(path: Path, stamp: int, step: int | None) -> tuple[dict[str, tuple[tuple[str, ...], np.ndarray]], bool]:
    """Each array with its dimensions, and whether the cells are solid. Cells of lower dimension are a boundary's."""
    mesh = _load(path, step)
    rank = max((block.dim for block in mesh.cells), default=0)
    kept = [number for number, block in enumerate(mesh.cells) if block.dim == rank >= 2]
    on_points = {key: values for key, values in mesh.point_data.items() if not key.startswith(BOOKKEEPING)}
    on_cells = {
        key: np.concatenate([parts[number] for number in kept])
        for key, parts in mesh.cell_data.items()
        if kept and not key.startswith(BOOKKEEPING)
    }
    by_key: dict[str, tuple[tuple[str, ...], np.ndarray]] = {"points": (("node", "coordinate"), mesh.points)}
    if kept:
        blocks = [_linear(path, mesh.cells[number], bool(on_points)) for number in kept]
        widest = max(block.shape[1] for block in blocks)
        padded = [np.pad(block, ((0, 0), (0, widest - block.shape[1])), constant_values=-1) for block in blocks]
        cells = np.concatenate(padded)
        by_key["cells"] = (("cell", "corner"), cells)
        on_cells = {key: values for key, values in on_cells.items() if len(values) == len(cells)}
    for dim, group in (("cell", on_cells), ("node", on_points)):
        for key, values in ((key, values) for key, values in group.items() if key not in STATIC):
            key, values = re.sub(r"\s*/\s*", "_", key), values.reshape(len(values), -1)  # a slash would mean a group
            by_key[key] = ((dim,), values[:, 0]) if values.shape[1] == 1 else ((dim, f"{key} component"), values)
    if "TimeValue" in mesh.field_data:
        by_key["time"] = (("case",), np.ravel(mesh.field_data["TimeValue"])[:1])
    return by_key, rank == 3


def _linear(path: Path, block: Any, split: bool) -> np.ndarray:
    kind = block.type.rstrip("0123456789")
    require(kind in CORNERS, f"{path} has cells of the type {block.type}, which pgd does not read. Tetrahedralise it.")
    cells = np.asarray(block.data, np.int64)
    if split and block.type in PIECES:
        return cells[:, PIECES[block.type]].reshape(-1, len(PIECES[block.type][0]))
    return cells[:, : CORNERS[kind]]


def _load(path: Path, step: int | None) -> Any:
    """By the format's own reader, as `meshio.read` ends the process when it fails."""
    import meshio

    with path.open("rb") as file:
        head = file.read(512)
    if b"<VTKFile" in head and b'type="UnstructuredGrid"' not in head:
        raise PgdError(f"{path} is a VTK file, but no unstructured grid. Pass a folder of .vtu files, one a case.")
    if b"$MeshFormat" in head:  # meshio would keep only the last step of each view
        views = re.findall(rb'\$(?:Node|Element)Data\s+\d+\s+"[^"]*"', path.read_bytes())
        require(len(set(views)) == len(views), f"{path} holds several time steps. Save one file for each.")
    with contextlib.redirect_stderr(io.StringIO()):
        if step is None:
            return getattr(meshio, str(_format(head))).read(str(path))
        with meshio.xdmf.TimeSeriesReader(path) as series:
            geometry = series.read_points_cells()
            return meshio.Mesh(*geometry, *series.read_data(step)[1:])
