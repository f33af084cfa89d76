"""Meshes and point clouds among a file's arrays: by UGRID, by CF's lists of positions, or by the arrays' names."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pgd.data.archives.arrays import Array, Arrays, leaf, named_by
from pgd.data.archives.axes import Axes, Roles, declared_roles, with_coordinates
from pgd.data.archives.conventions import text
from pgd.data.archives.coordinates import Coordinate, is_lonlat, position_role, sampled, unchanging
from pgd.data.archives.curved import in_radians
from pgd.data.archives.grid_mapping import find_mapping, read_mapping
from pgd.data.archives.grids import Space
from pgd.domain import Domain, Mesh, PointCloud, Projection
from pgd.domain.base import ON_THE_GLOBE
from pgd.domain.grid import MIN_NODES
from pgd.domain.simplices import FOUR_TRIANGLES
from pgd.domain.sphere import in_one_piece
from pgd.errors import require

POINTS = r"points|nodes|vertices|coord(inate)?s|pos(itions)?|xyz?"
LOOSE_POINTS = rf"(\w+_)?({POINTS}|x|locations?|grid)(_\w+)?"  # such as X_star
UNCUT = "uncut cells"  # the file's own cells, where `cells` has them in pieces
CENTRES = "cell centres"  # where values on cells lie, if some cells have no table of corners
CELLS = (
    r"(?P<flat>tri(angles|s)?|quad(rilateral)?s?|faces|nv)|(?P<solid>tet(ra|rahedra|s)?|hex(ahedra|es)?)"
    r"|cells|elements?|connectivity"
)


@dataclass
class Nodes:
    """Where values may lie. The arrays `position_keys` hold the points, and `keys` are all that describe the mesh."""

    size: int
    dim: str | None
    position_keys: list[str]
    keys: list[str]
    cells: np.ndarray | None = field(default=None, repr=False)
    on_cells: bool = False
    solid: bool | None = None

    def holds(self, key: str, array: Array) -> bool:
        """Whether the array has values here."""
        if self.dim and array.dims:
            return array.real and self.dim in array.dims and leaf(key) != self.dim
        # Without cells, the points may be the sensors of a grid's cases, or one position for each case.
        gridded = len(array.shape) > 2 and (array.shape[0] == self.size or array.shape.count(self.size) > 1)
        gridded = gridded and not (array.shape[0] == self.size and array.shape[1] in (2, 3) and len(array.shape) == 3)
        return array.real and self.size in array.shape and not (gridded and self.cells is None)

    def axes_of(self, array: Array, coordinates: list[Coordinate], dims: Roles | None) -> Axes | None:
        """Bare axes are `(case, node, component)`, with the node anywhere."""
        if dims and len(dims) == len(array.shape):
            fits = "node" in dims and array.shape[dims.index("node")] == self.size
            return with_coordinates(array, dims, coordinates) if fits else None
        named = bool(self.dim and array.dims)
        fitting = [axis for axis, n in enumerate(array.shape) if n == self.size]
        fitting = [axis for axis in fitting if not named or (array.dims or ())[axis] == self.dim]
        roles = [role or "channel" for role in declared_roles(array, coordinates, {})] or ["channel"] * len(array.shape)
        roles = ["channel" if role in ("x", "y") else role for role in roles]
        roles[fitting[-1]] = "node"
        free = [axis for kind in ("case", "time", "channel") for axis, role in enumerate(roles) if role == kind]
        if len(free) == 2 and roles[free[0]] == "channel" and array.shape[free[0]] <= 3 < array.shape[-1]:
            timed = any(one.role == "time" and one.size == array.shape[-1] for one in coordinates)
            free = free[::-1] if fitting[-1] < free[1] and (free[0] or timed) else free  # (node, component, time)
        if free and not (len(free) == 1 and roles[free[0]] == "channel" and free[0] and array.shape[free[0]] <= 3):
            roles[free[0]] = "case"
        return with_coordinates(array, tuple(roles), coordinates)

    def space(self, path: Path, values: Array, arrays: Arrays) -> Space:
        key, parts = self.position_keys[0], len(self.position_keys)
        first = arrays[key]
        points = np.column_stack([_fixed(path, key, arrays[key], parts) for key in self.position_keys])
        points = points[:, :2] if points.shape[1] == 3 and np.ptp(points[:, 2]) == 0 else points
        mapping, unit = find_mapping(values, arrays), text(first.attrs, "units")
        system = read_mapping(arrays[mapping], unit) if mapping else None
        names, units = tuple("xyz"[: points.shape[1]]), (unit,) * points.shape[1]
        if points.shape[1] == 2 and (is_lonlat(key, first) or system is True):
            points = in_one_piece(np.rad2deg(points) if in_radians(first) else points)
            names, units, system = ("longitude", "latitude"), ON_THE_GLOBE, None
        labels = names, units, system if isinstance(system, Projection) else None
        domain: Domain
        if self.cells is None:
            domain = PointCloud(points, *labels)
        else:
            domain = Mesh(points, self.cells, self.on_cells, self.solid, *labels)
        return Space(domain, ("node",), [np.arange(self.size)], [*self.keys, *([mapping] if mapping else [])])


def find_nodes(path: Path, arrays: Arrays) -> list[Nodes]:
    """A mesh's nodes come before its cells."""
    for key, array in arrays.items():
        require(
            not (re.fullmatch(POINTS, key.lower()) and array.dtype.hasobject),
            f"The cases of {path} lie on different meshes: {key} is a list of arrays. Interpolate them onto one mesh.",
        )
    return _by_ugrid(arrays) or _by_names(arrays)


def _by_ugrid(arrays: Arrays) -> list[Nodes]:
    meshes = []
    for key, topology in arrays.items():
        positions = _in_order(named_by(topology, "node_coordinates", arrays), arrays)
        if text(topology.attrs, "cf_role") != "mesh_topology" or len(positions) < 2:
            continue
        keys = [key, *(name for attribute in topology.attrs for name in named_by(topology, attribute, arrays))]
        nodes, cells, solid = arrays[positions[0]], None, text(topology.attrs, "topology_dimension") == "3"
        kind = "volume" if solid else "face"
        for table in (arrays[name] for name in named_by(topology, f"{kind}_node_connectivity", arrays)[:1]):
            dims = table.dims or ("", "")
            axis = int(dims[1] == text(topology.attrs, f"{kind}_dimension") != "")
            start = int(np.ravel(table.attrs.get("start_index", 0))[0])
            cells = np.moveaxis(table.values().astype(float), axis, 0) - start
            cells = np.where(cells >= 0, cells, -1).astype(int)
            meshes.append(Nodes(len(cells), dims[axis], positions, keys, cells, True, solid))
        meshes.append(Nodes(nodes.shape[-1], nodes.dims and nodes.dims[-1], positions, keys, cells, False, solid))  # type: ignore[arg-type]
    return sorted(meshes, key=lambda nodes: nodes.on_cells)


def _by_names(arrays: Arrays) -> list[Nodes]:
    positions = [
        key
        for key, array in arrays.items()
        if re.fullmatch(POINTS, leaf(key).lower()) and array.real and len(array.shape) in (2, 3)
        if min(array.shape[-2:]) in (2, 3)
    ][:1]
    positions = positions or _lists(arrays) or _loosely_named(arrays)
    if not positions:
        return []
    first = arrays[positions[0]]
    axis = len(first.shape) - 1 - (len(first.shape) > 1 and first.shape[-2] >= first.shape[-1])
    size, dim = first.shape[axis], first.dims[axis] if first.dims else None
    for key, table in arrays.items():
        if (match := re.fullmatch(CELLS, leaf(key).lower())) and table.real and len(table.shape) == 2:
            cells = np.nan_to_num(table.values(), nan=-1).astype(int)
            axis = int(len(cells) <= 10 < cells.shape[1])
            cells = np.moveaxis(cells, axis, 0)
            cells = (cells - (cells.max() == size and not (cells == 0)[:, 0].any())).clip(-1)  # MATLAB counts from one
            solid = {"flat": False, "solid": True}.get(match.lastgroup or "", table.attrs.get("solid"))
            quadratic = cells.shape[1] == 6 and leaf(key).lower().startswith("tri")
            fine, coarse = (cells[:, FOUR_TRIANGLES].reshape(-1, 3), cells[:, :3]) if quadratic else (cells, cells)
            coarse = arrays[UNCUT].values() if UNCUT in arrays else coarse
            keys = [*positions, key, *(name for name in (UNCUT, CENTRES) if name in arrays)]
            places, uncut = ([CENTRES], None) if CENTRES in arrays else (positions, coarse)
            on_cells = Nodes(len(coarse), table.dims[axis] if table.dims else None, places, keys, uncut, True, solid)
            return [Nodes(size, dim, positions, keys, fine, False, solid), on_cells]
    return [Nodes(size, dim, positions, positions)]


def _loosely_named(arrays: Arrays) -> list[str]:
    """A `(node, 2 or 3)` array beside values for each node, where no stack of grids and no y speaks against it."""
    long = {key: [size for size in array.shape if size >= MIN_NODES] for key, array in arrays.items()}
    if any(len(long[key]) > 2 or arrays[key].dims or re.match(r"(?i)y(_|$)", leaf(key)) for key in arrays):
        return []
    return [
        key
        for key, array in arrays.items()
        if re.fullmatch(LOOSE_POINTS, leaf(key).lower()) and array.real and len(array.shape) == 2
        if array.shape[1] in (2, 3) or (array.shape[0] in (2, 3) and leaf(key) != "x")  # x may be saved for each run
        if any(len(sizes) == 2 and max(array.shape) in sizes for sizes in long.values())
    ][:1]


def _lists(arrays: Arrays) -> list[str]:
    """Vectors x, y and perhaps z that run along one axis together, and so are no grid's axes."""
    vectors = [key for key, one in arrays.items() if one.real and 2 < max(one.shape, default=0) == np.prod(one.shape)]
    keys = _in_order(sorted(vectors, key=lambda key: not is_lonlat(key, arrays[key])), arrays, named=True)
    if len(keys) < 2 or position_role(keys[1], arrays[keys[1]]) != "y":
        return []
    x = arrays[keys[0]]
    keys = [key for key in keys if (arrays[key].shape, arrays[key].dims) == (x.shape, x.dims)]
    gridded = not x.dims and any(array.shape.count(max(x.shape)) > 1 for array in arrays.values())
    if gridded or len(keys) < 2 or position_role(keys[1], arrays[keys[1]]) != "y":
        return []
    # Beside longitudes, or under another name than z, a third vector is the ground's height or depth.
    return keys if leaf(keys[-1]).lower() == "z" and not is_lonlat(keys[0], x) else keys[:2]


def _in_order(keys: list[str], arrays: Arrays, named: bool = False) -> list[str]:
    """The first of the keys for each of x, y and z. Unless they must be `named` so, their own order serves too."""
    roles = {position_role(key, arrays[key]): key for key in reversed(keys)}
    return [roles[role] for role in "xyz" if role in roles] if named or {"x", "y"} <= set(roles) else keys[:3]


def _fixed(path: Path, key: str, array: Array, parts: int) -> np.ndarray:
    """`(node, coordinate)`, from one of the `parts` arrays of positions, which may be saved with every case."""
    if sum(size > 1 for size in array.shape) > 1 + (parts == 1) or len(array.shape) == 3:
        copies = sampled(array, 0)
        require(
            unchanging(copies),
            f"The cases of {path} lie on different meshes: {key} moves from case to case. "
            "Interpolate them onto one mesh.",
        )
        values = copies[0]
    else:
        values = array.values()
    values = values.reshape(-1, 1) if parts > 1 else values
    return (values if len(values) >= values.shape[1] else values.T).astype(float)
