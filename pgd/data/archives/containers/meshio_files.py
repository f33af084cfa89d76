"""The snapshots that meshio reads. It is always installed, but knows only older versions of VTK's formats."""

import contextlib
import io
import re
from collections import Counter
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from pgd.data.archives.arrays import Arrays
from pgd.data.archives.containers.snapshots import fields, geometry, stated_time
from pgd.domain.cells import CORNERS, linear_cells
from pgd.errors import require

STEPS = ".//Grid[@CollectionType='Temporal']"  # XDMF's series: FEniCS writes one for each function


def read(path: Path, kind: str) -> Arrays:
    """By the format's own reader, as `meshio.read` ends the process when it fails."""
    import meshio

    if kind == "gmsh":  # meshio would keep only the last step of each view
        views = re.findall(rb'\$(?:Node|Element)Data\s+\d+\s+"[^"]*"', path.read_bytes())
        require(len(set(views)) == len(views), f"{path} holds several time steps. Save one file for each.")
    with contextlib.redirect_stderr(io.StringIO()) as said:
        mesh = getattr(meshio, kind).read(str(path))
    # It skips cells of some types, and those of all pieces but the last.
    skips = "cannot handle" in said.getvalue() or (kind == "vtu" and path.read_bytes().count(b"<Piece ") > 1)
    require(not (skips and find_spec("pyvista")), f"meshio skips cells of {path}, so VTK must read it.")
    return _snapshot(path, mesh)


def xdmf_steps(path: Path) -> list[tuple[float, tuple[int, ...]]]:
    """Each time, with the numbers of the grids that hold its functions. One that is written once holds at all times."""
    steps: dict[tuple[float, int], list[int]] = {}
    constant, number = list[int](), 0
    every = [series.findall("Grid/Time") for series in ElementTree.parse(path).iterfind(STEPS)]
    for series in every:
        seen = Counter[float]()
        for time in (float(step.attrib["Value"]) for step in series):
            once = len(series) == 1 < max(map(len, every))
            (constant if once else steps.setdefault((time, seen[time]), [])).append(number)
            seen[time], number = seen[time] + 1, number + 1
    order = sorted(steps) if len(every) > 1 else steps
    return [(key[0], (*constant, *steps[key])) for key in order]


def read_xdmf_step(path: Path, grids: tuple[int, ...]) -> Arrays:
    """meshio sees only the last series and the last mesh, so it is pointed at the others."""
    import meshio

    with meshio.xdmf.TimeSeriesReader(path) as series:
        series.collection = series.domain.findall(f"{STEPS}/Grid[Time]")
        if series.mesh_grid.find("Geometry") is None:  # the tags of a mesh's boundary
            series.mesh_grid = series.domain.find(".//Grid[Geometry]")
        points, cells = series.read_points_cells()
        parts = [series.read_data(grid) for grid in grids]
    on_points, on_cells = ({key: one for part in parts for key, one in part[at].items()} for at in (1, 2))
    return _snapshot(path, meshio.Mesh(points, cells, on_points, on_cells))


def _snapshot(path: Path, mesh: Any) -> Arrays:
    """Cells of lower dimension are a boundary's."""
    rank = max((block.dim for block in mesh.cells), default=0)
    kept = {number: block for number, block in enumerate(mesh.cells) if block.dim == rank >= 2}
    on_points, blocks = fields(mesh.point_data, ("node",)), []
    for block in kept.values():
        shape = block.type.rstrip("0123456789")
        require(shape in CORNERS, f"{path} has cells of the type {shape}, which pgd does not read. Tetrahedralise it.")
        blocks.append([linear_cells(shape, block.data, split) for split in (bool(on_points), False)])
    joined = {key: np.concatenate([parts[number] for number in kept]) for key, parts in mesh.cell_data.items() if kept}
    on_cells = fields({key: one for key, one in joined.items() if len(one) == sum(map(len, kept.values()))}, ("cell",))
    return geometry(mesh.points, blocks, rank == 3) | on_cells | on_points | stated_time(mesh.field_data)
