"""A quick, smooth fill of gaps on any domain, in time that grows in step with the nodes."""

import numpy as np
import scipy

COARSENING = 4  # doubles the spacing of a plane at each level
NEIGHBOURS = 6  # coarse nodes that each node draws on: trades smoothness against time


class Pyramid:
    """The `places (node, D)`, then every fourth of them, and so on down to one, with the weights between two levels.

    Values are averaged down the levels and interpolated up again (Gortler et al., 1996, "pull-push").
    """

    def __init__(self, places: np.ndarray) -> None:
        self.levels = []
        while len(places) > 1:
            coarse = places[scipy.spatial.KDTree(places, leafsize=2).indices[::COARSENING]]
            count = min(NEIGHBOURS, len(coarse))
            distances, nearest = scipy.spatial.KDTree(coarse).query(places, range(1, count + 1))
            weights = np.exp(-2 * (distances / np.maximum(distances[:, -1:], 1e-30)) ** 2).astype(np.float32)
            weights /= weights.sum(1, keepdims=True)
            entries = weights.ravel(), nearest.ravel(), np.arange(0, weights.size + 1, count)
            self.levels.append(scipy.sparse.csr_array(entries, (len(places), len(coarse))))
            places = coarse

    def fill(self, values: np.ndarray, blur: int = 0) -> np.ndarray:
        """`values (node, B)` with no NaN left. With `blur`, all come from that level, about `2^blur` spacings wide."""
        seen = ~np.isnan(values)
        return self._interpolated(np.where(seen, values, 0), seen.astype(np.float32), 0, blur)

    def _interpolated(self, sums: np.ndarray, weights: np.ndarray, level: int, blur: int) -> np.ndarray:
        means = sums / np.maximum(weights, 1e-30)
        if level == len(self.levels):
            return means
        up = self.levels[level]
        smooth = up @ self._interpolated(up.T @ sums, up.T @ weights, level + 1, blur)
        # A coarse node is trusted once it has half as many values as it stands for along one side.
        trust = np.minimum(weights / max(1, 2 ** (level - 1)), 1)
        return smooth if level < blur else np.where(trust == 1, means, smooth + trust * (means - smooth))
