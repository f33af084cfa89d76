"""Interpolation in quadrilaterals and hexahedra, as finite elements do it."""

import numpy as np

CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]], bool)
NEWTON_STEPS = 8  # trades time against giving up on a badly warped cell
CONVERGED = 1e-6  # the last step, as a share of the cell


def shape_functions(local: np.ndarray) -> np.ndarray:
    """The corners' weights `(M, 2^d)` at coordinates `(M, d)` in the unit square or cube."""
    rank = local.shape[1]
    return np.where(CORNERS[: 2**rank, :rank], local[:, None], 1 - local[:, None]).prod(2)


def local_coordinates(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`(M, d)` for `corners (M, 2^d, D)`, by Gauss-Newton. They are NaN where it fails, as in a collapsed cell."""
    rank = corners.shape[1].bit_length() - 1
    offsets, local = corners - points[:, None], np.full((len(points), rank), 0.5)
    with np.errstate(all="ignore"):
        for _ in range(NEWTON_STEPS):
            here = shape_functions(local)
            slopes = np.stack([shape_functions(local + unit) - here for unit in np.eye(rank)], 1) @ offsets
            normal = slopes @ slopes.swapaxes(1, 2)
            failed = ~(np.linalg.det(normal) > 0)
            normal[failed] = np.eye(rank)
            step = np.linalg.solve(normal, slopes @ (here[:, None] @ offsets).swapaxes(1, 2))[..., 0]
            local = np.where(failed[:, None], np.nan, local - step)
    return np.where(np.abs(step).max(1, keepdims=True) < CONVERGED, local, np.nan)
