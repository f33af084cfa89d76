"""A grid of rows and columns that bend, as ocean and regional weather models have."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pgd.domain.axis import Axis, product
from pgd.domain.base import Domain, Located, Stencil, System, Triangles
from pgd.domain.mesh import Mesh
from pgd.domain.projection import Projection
from pgd.domain.sphere import lonlat_of, unit_vectors
from pgd.errors import require


@dataclass(frozen=True, eq=False)
class Curvilinear(Domain):
    """`points (X, Y, 2)` are the nodes' coordinates, and a reading is bilinear in the cell that holds it.

    `x (X,)` and `y (Y,)` are the grid's own rising coordinates, called `axis_names`, if it has any.
    """

    points: np.ndarray
    x: np.ndarray | None = field(default=None, compare=False)
    y: np.ndarray | None = field(default=None, compare=False)
    axis_names: tuple[str, ...] = field(default=(), compare=False)
    names: tuple[str, ...] = field(default=(), compare=False)
    units: tuple[str, ...] = field(default=(), compare=False)
    projection: Projection | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        self._set(points=np.array(self.points, float), axis_names=tuple(self.axis_names))
        shape = self.points.shape
        require(len(shape) == 3 and shape[2] == 2 and min(shape) > 1, f"The points must be (X, Y, 2), not {shape}.")
        self._settle(shape[:2], 2)

    def __str__(self) -> str:
        return f"{super().__str__()} curvilinear"

    @property
    def own_names(self) -> tuple[str, ...]:
        return self.axis_names

    @cached_property
    def mesh(self) -> Mesh:
        """The same nodes with their cells. A grid whose last row comes round to its first is closed."""
        index, flat = np.arange(self.nodes).reshape(self.shape), self._flat
        for axis in (0, 1):
            first, before, last = (flat.take(row, axis) for row in (0, -2, -1))
            step = np.linalg.norm(last - before, axis=1)
            if self.shape[axis] > 3 and (np.linalg.norm(first - last, axis=1) <= 1.5 * step + 1e-12).mean() > 0.9:
                index = np.concatenate([index, index.take([0], axis)], axis)
        cells = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], -1).reshape(-1, 4)
        return Mesh(self.points.reshape(-1, 2), cells, names=self.names, units=self.units)

    def converted(self, points: np.ndarray, system: System) -> np.ndarray:
        if system != "own" or self.x is None or self.y is None:
            return super().converted(points, system)
        along = [Axis(axis).neighbours(values) for axis, values in zip((self.x, self.y), points.T, strict=True)]
        nodes, weights = product(along[0], along[1], self.shape[1])
        flat = (weights[:, None] @ self._flat.reshape(self.nodes, -1)[nodes])[:, 0]
        points = lonlat_of(flat, self.middle - 180) if self.spherical else flat
        return np.where(weights.any(1, keepdims=True), points, np.nan)

    def positions(self) -> Tensor:
        return torch.tensor(self.points).flatten(0, 1)

    def areas(self) -> Tensor:
        return self.mesh.areas()

    def places(self) -> tuple[Tensor, Tensor]:
        return self.mesh.places()

    def stencil(self, points: Tensor) -> Stencil:
        return self.mesh.stencil(points)

    def onto(self, points: np.ndarray) -> Located:
        return self.mesh.onto(points)

    def triangles(self) -> Triangles:
        return self.mesh.triangles()

    @property
    def _flat(self) -> np.ndarray:
        return unit_vectors(self.points) if self.spherical else self.points
