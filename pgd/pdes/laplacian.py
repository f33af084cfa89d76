"""The five-point Laplacian between walls, and its direct inverse."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from pgd.domain import Grid
from pgd.numerics import full_precision


def interior(field: Tensor) -> Tensor:
    return field[..., 1:-1, 1:-1]


def with_walls(inner: Tensor) -> Tensor:
    return pad(inner, (1, 1, 1, 1))


def with_wall_values(inner: Tensor, u: Tensor) -> Tensor:
    """An interior residual, with `u` on the boundary ring, where it should be zero."""
    return with_walls(inner) + (u - with_walls(interior(u)))


def laplacian(u: Tensor, grid: Grid) -> Tensor:
    """`(..., x, y)` to `(..., x - 2, y - 2)`."""
    hx, hy = grid.spacing
    return u[..., 1:-1].diff(n=2, dim=-2) / hx**2 + u[..., 1:-1, :].diff(n=2, dim=-1) / hy**2


class InverseLaplacian:
    """Solves `(-lap - shift) u = f` on interior nodes in the operator's eigenbasis: four matrix products.

    `u` is zero on the walls. With `open_right`, the last two columns in x are equal instead.
    """

    def __init__(self, grid: Grid, shift: float = 0.0, open_right: bool = False) -> None:
        values_x, vectors_x = _second_difference_modes(grid.shape[0] - 2, grid.spacing[0], open_right)
        values_y, vectors_y = _second_difference_modes(grid.shape[1] - 2, grid.spacing[1], False)
        self.eigenvalues = values_x[:, None] + values_y - shift
        self._short_gain = 1 / (0.75 * self.eigenvalues[-1, -1].item())
        self._exact = (vectors_x.contiguous(), vectors_y.contiguous(), 1 / self.eigenvalues)
        self._cast: dict[tuple[torch.dtype, torch.device], list[Tensor]] = {}

    def __call__(self, f: Tensor) -> Tensor:
        return _filtered(f, *self._like(f))

    def roughly(self, f: Tensor) -> Tensor:
        """In a third of the time, for a preconditioner: the shorter half of each axis's waves share one eigenvalue."""
        along_x, along_y, inverse = self._like(f)
        (nx, ny), rest = ((n + 1) // 2 for n in inverse.shape), self._short_gain
        return _filtered(f, along_x[:, :nx], along_y[:, :ny], inverse[:nx, :ny] - rest).add_(f, alpha=rest)

    def _like(self, f: Tensor) -> list[Tensor]:
        key = (f.dtype, f.device)
        if key not in self._cast:
            with torch.inference_mode(False):  # the cache may serve a differentiated solve later
                self._cast[key] = [part.to(f, copy=True) for part in self._exact]
        return self._cast[key]


@full_precision()
def _filtered(f: Tensor, along_x: Tensor, along_y: Tensor, gains: Tensor) -> Tensor:
    return along_x @ (along_x.T @ (f @ along_y) * gains) @ along_y.T


def _second_difference_modes(n: int, spacing: float, open_end: bool) -> tuple[Tensor, Tensor]:
    off_diagonal = torch.ones(n - 1, dtype=torch.float64).diag(1)
    matrix = 2 * torch.eye(n, dtype=torch.float64) - off_diagonal - off_diagonal.T
    if open_end:
        matrix[-1, -1] = 1
    return torch.linalg.eigh(matrix / spacing**2)
