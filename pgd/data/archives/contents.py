"""Sorts a file's arrays into those that say where values lie, and those that may be fields."""

import itertools
from pathlib import Path
from typing import Any

from pgd.data.archives.arrays import Arrays, listing, named_by
from pgd.data.archives.axes import Roles, find_axes
from pgd.data.archives.choosing import AxesByKey, is_mask_name
from pgd.data.archives.coordinates import find_coordinates
from pgd.data.archives.curved import by_vectors, find_positions
from pgd.data.archives.grids import Space, grid_of
from pgd.data.archives.meshes import Nodes, find_nodes
from pgd.data.archives.selection import Selection
from pgd.data.archives.timing import has_one_time
from pgd.domain.grid import MIN_NODES
from pgd.errors import PgdError, require


class Contents:
    """`others` are no coordinates, and `axes` has those of them that may be fields. `nodes` has those on a mesh.

    The arrays that the user has `named` are fields, whatever they are called.
    """

    def __init__(self, path: Path, arrays: Arrays, named: set[str], dims: Roles | None) -> None:
        self.path, self.arrays, self.named = path, arrays, named
        links = itertools.product(arrays.values(), ("bounds", "climatology"))
        bounds = {key for array, name in links for key in named_by(array, name, arrays)}
        free = {key: array for key, array in arrays.items() if key not in named | bounds}
        self.nodes = {} if dims and "x" in dims else self._on_meshes(find_nodes(path, free))
        taken = bounds | {key for nodes in self.nodes.values() for key in nodes.keys}
        off_meshes = {key: array for key, array in free.items() if key not in {*taken, *self.nodes}}
        self.coordinates = find_coordinates(off_meshes)
        self.positions = [] if self.nodes else find_positions(free, self.coordinates)
        taken |= {one.key for one in self.coordinates} | {key for pair in self.positions for key in pair.keys}
        self.others = {key: array for key, array in arrays.items() if array.shape and key not in taken}
        if dims and not any(len(array.shape) == len(dims) for array in self.others.values()):
            raise PgdError(f"--dims names {len(dims)} axes, and {path} holds {listing(self.others)}.")
        require(
            self.nodes or "node" not in (dims or ()),
            f"--dims names an axis of nodes, and {path} has no points for them. Save them as points (node, 2 or 3).",
        )
        hints = {dim: role for pair in reversed(self.positions) for dim, role in pair.hints().items()}
        tried = {key: nodes.axes_of(arrays[key], self.coordinates, dims) for key, nodes in self.nodes.items()} or {
            key: find_axes(path, key, array, self.coordinates, dims, hints, has_one_time(arrays))
            for key, array in self.others.items()
            if array.real and len(array.shape) > 1 and (not named or key in named or is_mask_name(key, array))
        }
        self.axes: AxesByKey = {key: axes for key, axes in tried.items() if axes and key in self.others}
        self._spaces: dict[tuple[Any, ...], Space] = {}

    def candidates(self, without: AxesByKey) -> AxesByKey:
        """Of a mesh's arrays, only those on its nodes if any has cases, and else those on its cells."""
        kept = {key: axes for key, axes in self.axes.items() if key not in without}
        if not self.nodes or not kept:
            return kept

        def merit(key: str) -> tuple[bool, ...]:
            return "case" in kept[key].roles, kept[key].array.dtype.kind == "f", not self.nodes[key].on_cells

        best = self.nodes[max(kept, key=merit)]
        return {key: axes for key, axes in kept.items() if self.nodes[key] is best}

    def space(self, key: str, selection: Selection) -> Space:
        """Worked out once for the fields that share it."""
        axes = selection.axes
        stored = [axes.roles.index(role) for role in ((*axes.across, "z") if selection.layered else axes.across)]
        kind = id(self.nodes.get(key)), *((axes.array.shape[axis], axes.dim(axis)) for axis in stored)
        if kind not in self._spaces:
            if key in self.nodes:
                space = self.nodes[key].space(self.path, axes.array, self.arrays)
            else:
                space = grid_of(self.path, axes, self.arrays, self.positions + by_vectors(axes, self.coordinates))
            self._spaces[kind] = space.with_levels(self.path, axes) if selection.layered else space
        return self._spaces[kind]

    def _on_meshes(self, meshes: list[Nodes]) -> dict[str, Nodes]:
        """Nothing if the fields lie on a grid, beside which points with no cells are its sensors."""
        described = {key for nodes in meshes for key in nodes.keys}
        arrays = {key: array for key, array in self.arrays.items() if key not in described}
        held = {key: nodes for key, array in arrays.items() for nodes in reversed(meshes) if nodes.holds(key, array)}
        if len(described) == 1 or any(nodes.cells is not None for nodes in meshes):
            require(
                held or any(len(array.shape) > 2 for array in arrays.values()),
                f"{self.path} has {meshes[0].size:,} points, and no array has a value for each. "
                f"Its other arrays: {listing(arrays) or 'none'}.",
            )
        if self.named:
            return held if self.named & set(held) else {}
        gridded = any(sum(n >= MIN_NODES for n in array.shape) > 2 for key, array in arrays.items() if key not in held)
        return {} if gridded and all(nodes.cells is None for nodes in held.values()) else held
