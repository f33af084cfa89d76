"""A regular two-dimensional grid."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.errors import require

MIN_NODES, MAX_NODES = 4, 512


@dataclass(frozen=True)
class Grid:
    """Nodes `origin + i size / (n - 1)` on an axis with walls, `origin + i size / n` on a periodic one."""

    shape: tuple[int, int]
    size: tuple[float, float] = (1.0, 1.0)
    periodic: tuple[bool, bool] = (False, False)
    origin: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        for name, kind in (("shape", int), ("size", float), ("periodic", bool), ("origin", float)):
            object.__setattr__(self, name, tuple(kind(value) for value in getattr(self, name)))
        require(
            all(MIN_NODES <= n <= MAX_NODES for n in self.shape),
            f"A grid needs {MIN_NODES} to {MAX_NODES} nodes an axis, and this one is {self}. Resample the data.",
        )
        require(min(self.size) > 0, f"The domain's size must be positive, not {self.size}.")

    def __str__(self) -> str:
        return f"{self.shape[0]} x {self.shape[1]}"

    @property
    def nodes(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def spacing(self) -> tuple[float, float]:
        hx, hy = (self.size[axis] / (self.shape[axis] - (not self.periodic[axis])) for axis in (0, 1))
        return hx, hy

    def axis(self, axis: int) -> Tensor:
        """Node coordinates along one axis, float64."""
        return self.origin[axis] + self.spacing[axis] * torch.arange(self.shape[axis], dtype=torch.float64)

    def mesh(self) -> tuple[Tensor, Tensor]:
        x, y = torch.meshgrid(self.axis(0), self.axis(1), indexing="ij")
        return x, y

    def to_index(self, points: Tensor) -> Tensor:
        """Coordinates `(point, 2)` as fractional node indices."""
        return (points - points.new_tensor(self.origin)) / points.new_tensor(self.spacing)

    def to_coordinates(self, indices: Tensor) -> Tensor:
        return indices * indices.new_tensor(self.spacing) + indices.new_tensor(self.origin)
