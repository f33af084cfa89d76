"""Any two-dimensional domain, repeated at several depths, heights or levels."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from pgd.domain.axis import Axis, product, side_by_side
from pgd.domain.base import Domain, Located, Stencil, System, as_array
from pgd.errors import require


@dataclass(frozen=True, eq=False)
class Layered(Domain):
    """A field is `(*base.shape, level)`. The `levels` rise, and are the third coordinate, of this `name` and `unit`."""

    base: Domain
    levels: np.ndarray
    name: str = field(default="z", compare=False)
    unit: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        base, levels = self.base, np.array(self.levels, float)
        require(len(base.names) == 2, "Levels need a domain of two dimensions.")
        rises = levels.ndim == 1 and levels.size > 1 and (np.diff(levels) > 0).all()
        require(rises and np.isfinite(levels).all(), f"The axis {self.name} must rise, with no value twice.")
        self._set(levels=levels, projection=base.projection)
        self._set(names=(*base.names, self.name), units=(*base.units, self.unit))
        self._settle((*base.shape, len(levels)), 3)

    @property
    def own_names(self) -> tuple[str, ...]:
        return self.base.own_names

    def converted(self, points: np.ndarray, system: System) -> np.ndarray:
        return self.base.converted(points, system)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.base.bounds()
        return np.append(low, self.levels[0]), np.append(high, self.levels[-1])

    def positions(self) -> Tensor:
        return torch.cat(self._pairs(self.base.positions(), torch.from_numpy(self.levels)), 1)

    def areas(self) -> Tensor:
        thickness = torch.from_numpy(Axis(self.levels).widths())
        return torch.outer(self.base.areas(), thickness / thickness.sum()).flatten()

    def places(self) -> tuple[Tensor, Tensor]:
        """The place on the base, and the level's number: models crowd their levels where fields change fastest."""
        across, along = self.base.places()
        level = across if self.spherical else torch.cat([across, along], 1)
        return self._pairs(level, torch.arange(len(self.levels), dtype=torch.float64))

    def stencil(self, points: Tensor) -> Stencil:
        across = tuple(part.cpu().numpy() for part in self.base.stencil(points[:, :2]))
        down = Axis(self.levels).neighbours(as_array(points[:, 2]))
        return Stencil.of(*product(across, down, len(self.levels)), points)

    def onto(self, points: np.ndarray) -> Located:
        return side_by_side([self.base.onto(points[:, :2]), Axis(self.levels).onto(points[:, 2], cells=True)])

    def _pairs(self, across: Tensor, down: Tensor) -> tuple[Tensor, Tensor]:
        return across.repeat_interleave(len(down), 0), down.repeat(len(across))[:, None]
