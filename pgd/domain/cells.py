"""Tables of cells as files have them: curved, of several kinds, or in pieces. `Mesh` takes one table of linear ones."""

import numpy as np

from pgd.domain.simplices import FOUR_TRIANGLES

CORNERS = {"triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8, "polygon": None}
"""By meshio's names for the shapes. A curved cell lists its corners first."""
PIECES = {
    ("triangle", 6): FOUR_TRIANGLES,
    ("quad", 8): [[0, 4, 7], [1, 5, 4], [2, 6, 5], [3, 7, 6], [4, 5, 6], [4, 6, 7]],
    ("quad", 9): [[0, 4, 8, 7], [4, 1, 5, 8], [8, 5, 2, 6], [7, 8, 6, 3]],
    ("tetra", 10): [list(range(10))],
}
"""Quadratic cells as linear ones, so that all their nodes count."""


def linear_cells(shape: str, cells: np.ndarray, split: bool) -> np.ndarray:
    """Only the corners, unless the cells are quadratic and may be `split`."""
    pieces = PIECES.get((shape, cells.shape[1])) if split else None
    return cells[:, pieces].reshape(-1, len(pieces[0])) if pieces else cells[:, : CORNERS[shape]]


def stack_cells(blocks: list[np.ndarray]) -> np.ndarray:
    """Shorter cells are padded with -1."""
    widest = max(block.shape[1] for block in blocks)
    padded = [np.pad(one.astype(int), ((0, 0), (0, widest - one.shape[1])), constant_values=-1) for one in blocks]
    return np.concatenate(padded)


def distinct_points(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first copy of each point, in the given order, and for every point the number of its copy among those."""
    _, first, same = np.unique(points, axis=0, return_index=True, return_inverse=True)
    return np.unique(first[same.ravel()], return_inverse=True)
