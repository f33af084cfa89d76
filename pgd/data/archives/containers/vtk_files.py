"""The snapshots that only VTK's own readers read, through PyVista."""

from pathlib import Path
from typing import Any

import numpy as np

from pgd.data.archives.arrays import Array, Arrays
from pgd.data.archives.containers.labelled import require_extra
from pgd.data.archives.containers.snapshots import Values, fields, geometry, stated_time
from pgd.data.archives.meshes import CENTRES
from pgd.domain.cells import CORNERS, distinct_points, linear_cells
from pgd.errors import require

# By a file's type. The others are called XML<type>Reader.
READERS = {"vtkMultiBlockDataSet": "XMLMultiBlockDataReader", "legacy": "VTKDataSetReader"}
BOXES = {"PIXEL": [0, 1, 3, 2], "VOXEL": [0, 1, 3, 2, 4, 5, 7, 6]}  # these number their corners row by row
DUPLICATE = 1  # the bit of vtkGhostType that marks a copy of another piece's cell


def read(files: dict[Path, str]) -> Arrays:
    """`files` are the parts of one snapshot, each with its type. Blocks of lower dimension are boundaries."""
    first = next(iter(files))
    require_extra(first, "a kind of VTK file", "pyvista", "vtk")
    import pyvista

    # VTK reports a fault on the terminal, and goes on with what it has.
    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as caught:
        loaded = [getattr(pyvista, READERS.get(kind, f"XML{kind}Reader"))(path).read() for path, kind in files.items()]
    for event in caught.events if "legacy" in files.values() else caught.error_events:  # there, a short file only warns
        raise ValueError(event.alert)
    blocks = list(pyvista.MultiBlock(loaded).recursive_iterator(skip_none=True, skip_empty=True))
    require(blocks, f"{first} holds no points. Save the mesh with its values.")
    rank = max(block.GetMaxSpatialDimension() for block in blocks)
    blocks = [block for block in blocks if block.GetMaxSpatialDimension() == rank]
    data, time = blocks[0], stated_time({**blocks[0].field_data, **loaded[0].field_data})
    upright = isinstance(data, pyvista.ImageData) and np.array_equal(data.direction_matrix, np.eye(3))
    if len(blocks) == 1 and (upright or isinstance(data, pyvista.RectilinearGrid)):
        return _on_a_grid(data.cast_to_rectilinear_grid() if upright else data) | time
    in_pieces = len(blocks) > 1 or files[first] == "PUnstructuredGrid"
    return _on_a_mesh(pyvista.MultiBlock(blocks).combine(), rank, in_pieces) | time


def _numbers(stored: Any, rows: Any = slice(None)) -> Values:
    return {key: np.asarray(stored[key])[rows] for key in stored if stored[key].dtype.kind in "biuf"}


def _on_a_grid(grid: Any) -> Arrays:
    """An axis with one node, or with one cell, is no axis."""
    nodes = {name: np.asarray(getattr(grid, name)) for name in "xyz"}
    suffix = "_cell" if fields(_numbers(grid.point_data), ("node",)) else ""
    centres = {name + suffix: (line[1:] + line[:-1]) / 2 for name, line in nodes.items()}
    arrays: Arrays = {}
    for stored, lines in ((grid.cell_data, centres), (grid.point_data, nodes)):
        lines = {name: line for name, line in lines.items() if len(line) > 1}
        shape, on_cells = tuple(map(len, lines.values())), stored.association.name == "CELL"
        if lines and (values := fields(_numbers(stored), tuple(lines), shape, on_cells=on_cells)):
            arrays |= values | {name: Array.of(lines[name], (name,), axis="XYZ"[at]) for at, name in enumerate(lines)}
    return arrays


def _on_a_mesh(mesh: Any, rank: int, in_pieces: bool) -> Arrays:
    """Pieces each have a copy of the nodes that they share."""
    from pyvista import CellType

    nodes, number = distinct_points(mesh.points) if in_pieces else (np.arange(mesh.n_points),) * 2
    points, on_points = np.asarray(mesh.points)[nodes], fields(_numbers(mesh.point_data, nodes), ("node",))
    own = (mesh.cell_data.get("vtkGhostType", np.zeros(mesh.n_cells, int)) & DUPLICATE) == 0
    offsets, blocks, centres, order = np.asarray(mesh.GetCells().GetOffsetsArray()), [], [], []
    for kind, size in np.unique(np.column_stack([mesh.celltypes, np.diff(offsets)])[own], axis=0):
        chosen = np.flatnonzero((mesh.celltypes == kind) & (np.diff(offsets) == size) & own)
        if mesh.GetCell(chosen[0]).GetCellDimension() < max(rank, 2):
            continue
        table, name = number[mesh.cell_connectivity[offsets[chosen, None] + np.arange(size)]], CellType(kind).name
        shape = next((shape for shape in CORNERS if name.rpartition("_")[2].lower().startswith(shape)), None)
        uncut = linear_cells(shape, table, False) if shape else table[:, BOXES.get(name, [])]
        cut = not uncut.size or (uncut.size < table.size and on_points)
        blocks.append([number[_simplices(mesh, chosen)] if cut else uncut, uncut])
        centres.append(points[table].mean(1))
        order.append(chosen)
    arrays = geometry(points, blocks, rank == 3)
    if not all(uncut.size for _, uncut in blocks):  # a polyhedron is more than its corners, so its value gets a point
        arrays[CENTRES] = Array.of(np.concatenate(centres), ("cell", "coordinate"))
    return arrays | (fields(_numbers(mesh.cell_data, np.concatenate(order)), ("cell",)) if order else {}) | on_points


def _simplices(mesh: Any, chosen: np.ndarray) -> np.ndarray:
    """VTK cuts any cell into triangles or tetrahedra on the cell's own nodes."""
    cut = mesh.extract_cells(chosen).triangulate()
    return np.asarray(cut.point_data["vtkOriginalPointIds"])[cut.cell_connectivity].reshape(cut.n_cells, -1)
