"""A regular two-dimensional grid."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from pgd.domain.axis import Axis, side_by_side
from pgd.domain.base import ON_A_NODE, Domain, Located, Stencil, check_size
from pgd.errors import require

MIN_NODES = 4  # on each axis; readers take a shorter axis for channels


@dataclass(frozen=True)
class Grid(Domain):
    """Nodes `origin + i size / (n - 1)` on an axis with walls, `origin + i size / n` on a periodic one.

    `names` and `units` label the axes. With the units `ON_THE_GLOBE`, x is the longitude and y the latitude.
    """

    shape: tuple[int, int]
    size: tuple[float, float] = (1.0, 1.0)
    periodic: tuple[bool, bool] = (False, False)
    origin: tuple[float, float] = (0.0, 0.0)
    names: tuple[str, str] = field(default=("x", "y"), compare=False)
    units: tuple[str, str] = field(default=("", ""), compare=False)

    def __post_init__(self) -> None:
        kinds = {"shape": int, "size": float, "periodic": bool, "origin": float, "names": str, "units": str}
        for name, kind in kinds.items():
            object.__setattr__(self, name, tuple(kind(value) for value in getattr(self, name)))
        require(
            len(self.shape) == 2 and min(self.shape) >= MIN_NODES,
            f"A grid needs two axes of {MIN_NODES} nodes or more, and this one is {self}. Resample the data.",
        )
        check_size(self.shape)
        require(min(self.size) > 0, f"The domain's size must be positive, not {self.size}.")

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.origin), np.add(self.origin, self.size)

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

    def positions(self) -> Tensor:
        return torch.stack(self.mesh(), -1).flatten(0, 1)

    def areas(self) -> Tensor:
        along_x, along_y = (torch.ones(n, dtype=torch.float64) for n in self.shape)
        areas = torch.outer(along_x, self.axis(1).deg2rad().cos().clamp(min=0) if self.spherical else along_y)
        return areas.flatten() / areas.sum()

    def neighbours(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The two nodes beside each point on each axis, and their shares in it: both `(M, axis, 2)`."""
        index = self.to_index(points)
        index = torch.where((index - index.round()).abs() < ON_A_NODE, index.round(), index)
        lower, sizes = index.floor()[..., None], torch.tensor(self.shape, device=points.device)[:, None]
        fraction = index[..., None] - lower
        # On a wall, the one that wraps round has no share.
        nodes = (lower.long() + torch.arange(2, device=points.device)) % sizes
        beyond = ((index < 0) | (index > sizes.T - 1)) & ~torch.tensor(self.periodic, device=points.device)
        return nodes, torch.cat([1 - fraction, fraction], -1) * ~beyond[..., None]

    def stencil(self, points: Tensor) -> Stencil:
        nodes, shares = self.neighbours(points)
        corners = (nodes[:, 0, :, None] * self.shape[1] + nodes[:, 1, None]).flatten(1)
        weights = (shares[:, 0, :, None] * shares[:, 1, None]).flatten(1)
        needed = 4 if weights[:, 1:].any() else 1
        return Stencil(corners[:, :needed], weights[:, :needed])

    def onto(self, points: np.ndarray) -> Located:
        parts = []
        for i, values in enumerate(points.T):
            nodes = np.linspace(self.origin[i], self.origin[i] + self.size[i], self.shape[i], not self.periodic[i])
            axis = Axis(nodes, self.size[i] if self.periodic[i] else None, self.units[i] if self.spherical else "")
            parts.append(axis.onto(values, cells=self.projection is not None))
        return side_by_side(parts)

    def places(self) -> tuple[Tensor, Tensor]:
        """The nodes in two spaces `(node, D)`, whose straight lines give distances in units of one spacing.

        They are x and y, with a periodic axis rolled into a circle. On the globe they are the chord and the latitude.
        """
        indices = torch.cartesian_prod(*(torch.arange(n, dtype=torch.float64) for n in self.shape)).T
        spaces = []
        for index, n, periodic in zip(indices, self.shape, self.periodic, strict=True):
            angle = 2 * math.pi * index / n
            circle = n / (2 * math.pi) * torch.stack([angle.cos(), angle.sin()], 1)
            spaces.append(circle if periodic else index[:, None])
        if self.spherical:
            longitude, latitude = (angle.deg2rad().flatten() for angle in self.mesh())
            unit = [latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), latitude.sin()]
            spaces[0] = torch.stack(unit, 1) / math.radians(self.spacing[1])
        return spaces[0], spaces[1]
