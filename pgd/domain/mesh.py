"""A finite-element or finite-volume mesh."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pgd.domain.base import ON_A_NODE, Triangles
from pgd.domain.multilinear import local_coordinates, shape_functions
from pgd.domain.projection import Projection
from pgd.domain.scattered import Scattered
from pgd.domain.simplices import SimplexFinder, cut, measures
from pgd.domain.sphere import lonlat_of
from pgd.errors import PgdError, require

NEAR = 0.1  # in cells, how far outside a point may lie and be moved in: covers a circle drawn with nine straight sides
NEAR_ON_THE_GLOBE = 0.5  # there a node stands for its whole cell
FLAT_TYPES = {3: "triangle", 4: "quad"}
SOLID_TYPES = {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10"}


@dataclass(frozen=True, eq=False)
class Mesh(Scattered):
    """`cells (cell, K)` index `points (point, 2 or 3)` from zero, in VTK's order, and shorter ones are padded with -1.

    Values lie on the points and are interpolated in the cell, or lie `on_cells` and are constant in each. With three
    coordinates, cells are `solid` or are the polygons of a surface; by default their shapes decide.
    """

    points: np.ndarray
    cells: np.ndarray
    on_cells: bool = False
    solid: bool | None = None
    names: tuple[str, ...] = field(default=(), compare=False)
    units: tuple[str, ...] = field(default=(), compare=False)
    projection: Projection | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        self._check_points()
        cells = np.asarray(self.cells)
        shaped = cells.ndim == 2 and cells.size and cells.shape[1] > 2
        if not (shaped and -1 <= cells.min() <= cells.max() < len(self.points)):
            raise PgdError(f"The cells must be (cell, corner), and hold indices from 0 to {len(self.points) - 1}.")
        self._set(cells=np.array(cells, np.int32), on_cells=bool(self.on_cells))
        self._settle((len(self.cells if self.on_cells else self.points),), self.points.shape[1])
        self._set(solid=self.points.shape[1] == 3 and bool(self._looks_solid() if self.solid is None else self.solid))

    def __str__(self) -> str:
        return f"{self.nodes:,} {'cell' if self.on_cells else 'mesh'}"

    def positions(self) -> Tensor:
        if not self.on_cells:
            return super().positions()
        flat = self._flat(self.points)
        total = np.sum([flat[corner] * (corner >= 0)[:, None] for corner in self.cells.T], 0)
        centres = total / (self.cells >= 0).sum(1, keepdims=True)
        return torch.from_numpy(lonlat_of(centres, self.middle - 180) if self.spherical else centres)

    def areas(self) -> Tensor:
        """A cell's area or volume is shared equally among its nodes."""
        _, owners, sizes = self._simplices
        areas = np.bincount(owners, sizes, len(self.cells))
        if not self.on_cells:
            counts = (self.cells >= 0).sum(1)
            areas = np.bincount(self.cells[self.cells >= 0], (areas / counts).repeat(counts), self.nodes)
        return torch.from_numpy(areas / areas.sum())

    def triangles(self) -> Triangles:
        """Of a solid, those of its surface."""
        corners, owners, _ = self._simplices
        if self.solid:
            faces = np.sort(corners[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3), 1)
            _, first, counts = np.unique(faces, axis=0, return_index=True, return_counts=True)
            corners, owners = faces[first[counts == 1]], owners[first[counts == 1] // 4]
        return Triangles(self.points, corners, owners if self.on_cells else None)

    def blocks(self) -> list[tuple[str, np.ndarray]]:
        """The cells in their order, as meshio takes them."""
        counts, types = (self.cells >= 0).sum(1), SOLID_TYPES if self.solid else FLAT_TYPES
        starts = np.flatnonzero(np.diff(counts, prepend=0))
        runs = zip(counts[starts].tolist(), np.split(self.cells, starts[1:]), strict=True)
        return [(types.get(count, "polygon"), cells[:, :count]) for count, cells in runs]

    def _looks_solid(self) -> bool:
        """Whether a typical cell is far from flat."""
        cells = self.cells[:: max(1, len(self.cells) // 500)]
        if (cells >= 0).sum(1).min() < 4:
            return False
        corners = self.points[np.where(cells >= 0, cells, cells[:, :1])]
        corners = (corners - corners.mean(1, keepdims=True)) / np.ptp(self.points, axis=0).clip(1e-300)
        extents = np.linalg.svd(corners, compute_uv=False)
        return bool(np.median(extents[:, 2] / extents[:, 1].clip(1e-300)) > 0.1)

    @cached_property
    def _simplices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With the cell and the size of each, and without those that have none."""
        simplices, owners = cut(self.cells, bool(self.solid))
        sizes = measures(self._flat(self.points), simplices)
        kept = sizes > 1e-14 * sizes.max()
        require(kept.any(), "The mesh's cells have no area. Check its points and cells.")
        return simplices[kept], owners[kept], sizes[kept]

    @cached_property
    def _finder(self) -> SimplexFinder:
        return SimplexFinder(self._flat(self.points), self._simplices[0], self.spherical)

    def _weigh(self, flat: np.ndarray, near: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        reach = NEAR_ON_THE_GLOBE if self.spherical and near else NEAR
        simplex, shares, excess = self._finder.find(flat, reach)
        in_reach, cell, rank = excess <= reach, self._simplices[1][simplex], shares.shape[1] - 1
        vertices = self._finder.points * self._finder.scale
        wider = ((0, 0), (0, 2**rank - shares.shape[1]))
        nodes, weights = np.pad(self._simplices[0][simplex], wider), np.pad(shares.clip(0), wider)
        boxes = np.flatnonzero(in_reach & ((self.cells[cell] >= 0).sum(1) == 2**rank))
        if len(boxes):
            corners = self.cells[cell[boxes], : 2**rank]
            local = local_coordinates(vertices[corners], flat[boxes])
            beyond = np.abs(local - 0.5).max(1) - 0.5
            fits = beyond <= reach
            nodes[boxes[fits]], weights[boxes[fits]] = corners[fits], shape_functions(local[fits].clip(0, 1))
            if self.solid:  # the tetrahedra of neighbours need not meet on a warped face
                excess[boxes] = np.fmin(excess[boxes], beyond)
        weights /= weights.sum(1, keepdims=True)
        flat = np.where((excess > ON_A_NODE / 2)[:, None], (weights[:, None] @ vertices[nodes])[:, 0], flat)
        # A curved surface lies off its flat cells, so there even a point that was moved in needs the leeway.
        inside = (in_reach if near or (rank < flat.shape[1] and not self.spherical) else excess <= ON_A_NODE)[:, None]
        return (cell[:, None], 1.0 * inside, flat) if self.on_cells else (nodes, weights * inside, flat)
