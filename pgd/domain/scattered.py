"""What meshes and point clouds share: nodes that lie on no axes."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from pgd.domain.base import ON_A_NODE, Domain, Located, Stencil, Triangles, as_array
from pgd.domain.sphere import lonlat_of, on_the_globe, unit_vectors, wrapped
from pgd.errors import require

BATCH = 2**15  # points located at once: bounds the memory


class Scattered(Domain):
    """Geometry is done in flat space: on the coordinates themselves or, on the globe, on unit vectors."""

    points: np.ndarray

    @abstractmethod
    def triangles(self) -> Triangles:
        """The domain as triangles, for plots."""

    @abstractmethod
    def _weigh(self, flat: np.ndarray, near: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes and weights at points that are no nodes, and the points, moved in if they are `near` the edge."""

    def positions(self) -> Tensor:
        return torch.tensor(self.points)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.points.min(0), self.points.max(0)

    def places(self) -> tuple[Tensor, Tensor]:
        """The last coordinate is a space of its own, as the latitude is on the globe."""
        flat, sample = self._tree.data, self._tree.data[:: max(1, self.nodes // 2000)]
        distances = self._tree.query(sample, [min(3, self.nodes)])[0]
        spacing = np.median(distances[distances > 0]) if distances.any() else 1.0
        flat = (flat - flat.mean(0)) / spacing
        if self.spherical:
            return torch.from_numpy(flat), self.positions()[:, 1:2].deg2rad() / spacing
        return torch.from_numpy(flat[:, :-1].copy()), torch.from_numpy(flat[:, -1:].copy())

    def stencil(self, points: Tensor) -> Stencil:
        return Stencil.of(*self._find(as_array(points), near=False)[:2], points)

    def onto(self, points: np.ndarray) -> Located:
        _, weights, flat = self._find(points, near=True)
        moved = np.any(flat != self._flat(points), 1)
        if self.spherical:
            west = self.middle - 180
            points, flat = np.column_stack([wrapped(points[:, 0], west), points[:, 1]]), lonlat_of(flat, west)
        return Located(np.where(moved[:, None], flat, points), np.asarray(~weights.any(1)), np.asarray(moved))

    def _check_points(self) -> None:
        self._set(points=np.array(self.points, float))
        require(
            self.points.ndim == 2 and self.points.shape[1] in (2, 3) and len(self.points) > 2,
            f"The points must be (node, 2) or (node, 3), with three nodes or more, and are {self.points.shape}.",
        )
        require(np.isfinite(self.points).all(), "Some of the points are not finite. Remove those nodes.")

    def _flat(self, points: np.ndarray) -> np.ndarray:
        return unit_vectors(points) if self.spherical else points

    @cached_property
    def _tree(self) -> Any:
        return scipy.spatial.KDTree(self._flat(self.positions().numpy()), balanced_tree=False)

    def _find(self, points: np.ndarray, near: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        valid = on_the_globe(points) if self.spherical else (np.abs(points) < 1e100).all(1)
        flat = self._flat(np.where(valid[:, None], points, 0))
        distances, nearest = self._tree.query(flat, 2)
        on_a_node = valid & (distances[:, 0] <= ON_A_NODE * distances[:, 1])
        nodes, weights = nearest[:, :1], on_a_node[:, None].astype(float)
        between = np.flatnonzero(valid & ~on_a_node)
        for start in range(0, len(between), BATCH):
            rows = between[start : start + BATCH]
            corners, shares, flat[rows] = self._weigh(flat[rows], near)
            wider = ((0, 0), (0, corners.shape[1] - nodes.shape[1]))
            nodes, weights = np.pad(nodes, wider), np.pad(weights, wider)
            nodes[rows], weights[rows] = corners, shares
        return nodes, weights, flat
