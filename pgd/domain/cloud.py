"""Nodes with no cells between them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy
import torch
from torch import Tensor

from pgd.domain.base import Triangles
from pgd.domain.projection import Projection
from pgd.domain.scattered import Scattered

NEIGHBOURS = 8  # a node reaches as far as its eighth nearest; among random nodes, wider gaps are under 1 in 1,000


@dataclass(frozen=True, eq=False)
class PointCloud(Scattered):
    """`points (node, 2 or 3)`. A reading is the mean of the nearest nodes, weighted by their inverse squared distance.

    A point further from the nearest node than those nodes reach is outside, as in a hole.
    """

    points: np.ndarray
    names: tuple[str, ...] = field(default=(), compare=False)
    units: tuple[str, ...] = field(default=(), compare=False)
    projection: Projection | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        self._check_points()
        self._settle(self.points.shape[:1], self.points.shape[1])

    def __str__(self) -> str:
        return f"{self.nodes:,} scattered"

    def areas(self) -> Tensor:
        """By the density of the nodes round each."""
        areas = (self._reach / self._reach.max()) ** len(self.names)
        return torch.from_numpy(areas / areas.sum())

    def triangles(self) -> Triangles:
        """Delaunay's, on the first two coordinates, without those that span a hole."""
        corners = scipy.spatial.Delaunay(self.points[:, :2] - self.points[0, :2], qhull_options="QJ").simplices
        flat = self._tree.data[corners]
        longest = np.linalg.norm(flat - np.roll(flat, 1, 1), axis=2).max(1)
        return Triangles(self.points, corners[longest <= 2 * self._reach[corners].mean(1)])

    @cached_property
    def _reach(self) -> np.ndarray:
        return self._tree.query(self._tree.data, [min(NEIGHBOURS + 1, self.nodes)])[0][:, 0]

    def _weigh(self, flat: np.ndarray, near: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        distances, nodes = self._tree.query(flat, min(2 ** len(self.names), self.nodes))
        weights = (distances[:, :1] / distances) ** 2
        inside = distances[:, :1] <= self._reach[nodes].mean(1, keepdims=True)
        return nodes, inside * weights / weights.sum(1, keepdims=True), flat
