"""Triangles and tetrahedra: cutting cells into them, and finding the one that holds a point."""

import itertools
import math

import numpy as np
import scipy

from pgd.errors import require

SOLIDS = {
    4: [[0, 1, 2, 3]],
    5: [[0, 1, 2, 4], [0, 2, 3, 4]],
    6: [[0, 1, 2, 5], [0, 1, 4, 5], [0, 3, 4, 5]],
    8: [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]],
    10: [
        [0, 4, 6, 7],
        [1, 4, 5, 8],
        [2, 5, 6, 9],
        [3, 7, 8, 9],
        [4, 5, 6, 8],
        [4, 6, 7, 8],
        [5, 6, 8, 9],
        [6, 7, 8, 9],
    ],
}
"""By their number of nodes, in VTK's order: tetrahedra, pyramids, wedges, hexahedra and quadratic tetrahedra."""
FIRST_TRIED = 4  # nearest centres tried before the full search: trades their cost against that of the search
PAIRS = 2**18  # of a point and a simplex at once: bounds the memory
EXACT = 1e-9  # in a simplex's heights: a point that is outside by less is inside, but for rounding
FOUR_TRIANGLES = [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]  # a quadratic triangle, cut at the midpoints of its sides


def cut(cells: np.ndarray, solid: bool) -> tuple[np.ndarray, np.ndarray]:
    """The simplices of `cells (cell, K)`, which are padded with -1, and the cell of each. A polygon is cut as a fan."""
    counts, simplices, owners = (cells >= 0).sum(1), [], []
    for count in np.unique(counts).tolist():
        pattern = SOLIDS.get(count) if solid else [[0, i, i + 1] for i in range(1, count - 1)]
        require(pattern, f"A mesh in {2 + solid} dimensions cannot have cells of {count} nodes.")
        chosen = np.flatnonzero(counts == count)
        simplices.append(cells[chosen][:, pattern].reshape(-1, 3 + solid))
        owners.append(chosen.repeat(len(pattern or ())))
    return np.concatenate(simplices), np.concatenate(owners)


def measures(points: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """Areas or volumes."""
    parts = []
    for start in range(0, len(simplices), PAIRS):
        corners = points[simplices[start : start + PAIRS]]
        edges = corners[:, 1:] - corners[:, :1]
        if edges.shape[1] == edges.shape[2]:
            parts.append(np.abs(np.linalg.det(edges)))
        else:
            parts.append(np.linalg.norm(np.cross(*edges.swapaxes(0, 1)), axis=1))
    return np.concatenate(parts) / math.factorial(simplices.shape[1] - 1)


class SimplexFinder:
    """Tries the simplices with the nearest centres, and then every one that is large enough to reach the point.

    For that they are sorted by size, with a k-d tree for each, so a mesh may be graded or stretched at will.
    """

    def __init__(self, points: np.ndarray, simplices: np.ndarray, spherical: bool) -> None:
        self.simplices, self.spherical, self.scale = simplices, spherical, np.ones(points.shape[1])
        if simplices.shape[1] > points.shape[1]:  # coordinates in different units make all cells slivers
            self.scale = np.median(np.ptp(points[simplices[:: max(1, len(simplices) // 2000)]], axis=1), 0)
        self.points = points / self.scale
        centres = np.mean([self.points[corner] for corner in simplices.T], 0)
        self.radii = np.max([np.linalg.norm(self.points[corner] - centres, axis=1) for corner in simplices.T], 0)
        sizes = np.log2(self.radii / self.radii.max()).astype(int)
        groups = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        self.groups = [(group, scipy.spatial.KDTree(centres[group], balanced_tree=False)) for group in groups]

    def find(self, points: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point: the best simplex, the barycentric weights there, and how far outside it the point lies.

        The last is in the simplex's heights, and is exact up to the `reach`.
        """
        points = points / self.scale
        best, excess = np.zeros(len(points), int), np.full(len(points), np.inf)

        def consider(rows: np.ndarray, tried: np.ndarray) -> None:
            outside = self._barycentric(points[rows], tried)[1]
            np.minimum.at(excess, rows, outside)
            better = outside == excess[rows]
            best[rows[better]] = tried[better]

        for thorough, (group, tree) in itertools.product((False, True), self.groups):
            rows, radius = np.flatnonzero(excess > EXACT), self.radii[group].max() * (1.05 + 4 * reach)
            if not thorough:
                nearest = tree.query(points[rows], FIRST_TRIED, distance_upper_bound=radius)[1]
                consider(rows.repeat((nearest < len(group)).sum(1)), group[nearest[nearest < len(group)]])
                continue
            counts = tree.query_ball_point(points[rows], radius, return_length=True)
            rows, counts = rows[counts > 0], counts[counts > 0]
            for batch in np.unique(batches := counts.cumsum() // PAIRS):
                nearby = np.concatenate(tree.query_ball_point(points[rows[batches == batch]], radius))
                consider(rows[batches == batch].repeat(counts[batches == batch]), group[nearby])
        return best, self._barycentric(points, best)[0], excess

    def _barycentric(self, points: np.ndarray, tried: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A surface is met along its normal, and the globe along its radius."""
        corners = self.points[self.simplices[tried]]
        edges, rank = corners[:, 1:] - corners[:, :1], corners.shape[1] - 1
        if rank < points.shape[1]:
            normal = corners.mean(1) if self.spherical else np.cross(edges[:, 0], edges[:, 1])
            if self.spherical:
                normal = np.where((points * normal).sum(1, keepdims=True) > 0.3, points, normal)
            else:
                normal *= (self.radii[tried] / np.linalg.norm(normal, axis=1))[:, None]
            edges = np.concatenate([edges, normal[:, None]], 1)
        singular = np.linalg.det(edges) == 0
        edges[singular] = np.eye(points.shape[1])
        local = np.linalg.solve(edges.swapaxes(1, 2), (points - corners[:, 0])[..., None])[..., 0]
        weights = np.column_stack([1 - local[:, :rank].sum(1), local[:, :rank]])
        off_surface = np.abs(local[:, rank:]).sum(1)
        off_surface = off_surface * (off_surface > 0.7) if self.spherical else off_surface
        return weights, np.where(singular, np.inf, np.maximum(-weights.min(1), off_surface))
