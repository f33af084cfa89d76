"""A line, or a grid whose axes are stretched."""

import math
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from pgd.domain.axis import Axis, product, side_by_side
from pgd.domain.base import Domain, Located, Stencil, as_array
from pgd.domain.projection import Projection
from pgd.domain.sphere import unit_vectors
from pgd.errors import require


@dataclass(frozen=True, eq=False)
class Rectilinear(Domain):
    """Nodes at every `x`, or at every `x` and `y`. Both rise. With a `period`, x wraps round."""

    x: np.ndarray
    y: np.ndarray | None = None
    period: float | None = None
    names: tuple[str, ...] = field(default=(), compare=False)
    units: tuple[str, ...] = field(default=(), compare=False)
    projection: Projection | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        given = {key: np.array(values, float) for key, values in (("x", self.x), ("y", self.y)) if values is not None}
        self._set(**given)
        self._settle(tuple(values.size for values in given.values()), len(given))
        for name, axis in zip(self.names, self.axes, strict=True):
            rises = axis.values.ndim == 1 and axis.values.size > 1 and (np.diff(axis.ends) > 0).all()
            require(rises and np.isfinite(axis.ends).all(), f"The axis {name} must rise, with no value twice.")

    @property
    def axes(self) -> list[Axis]:
        across = Axis(self.x, self.period, self.units[0])
        return [across] if self.y is None else [across, Axis(self.y, None, self.units[1])]

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([axis.ends[0] for axis in self.axes]), np.array([axis.ends[-1] for axis in self.axes])

    def positions(self) -> Tensor:
        mesh = np.meshgrid(*(axis.values for axis in self.axes), indexing="ij")
        return torch.from_numpy(np.stack(mesh, -1).reshape(self.nodes, -1))

    def areas(self) -> Tensor:
        areas = reduce(np.multiply.outer, [axis.widths() for axis in self.axes])
        if self.spherical:
            areas = areas * np.cos(np.deg2rad(self.axes[1].values)).clip(0)
        return torch.from_numpy(areas.ravel() / areas.sum())

    def places(self) -> tuple[Tensor, Tensor]:
        positions, steps = self.positions().numpy(), [np.diff(axis.ends).mean() for axis in self.axes]
        spaces = [(positions[:, [i]] - positions[0, i]) / step for i, step in enumerate(steps)]
        if self.spherical:
            spaces[0] = unit_vectors(positions) / math.radians(steps[1])
        elif self.period:
            radius = self.shape[0] / (2 * math.pi)
            spaces[0] = radius * np.hstack([np.cos(spaces[0] / radius), np.sin(spaces[0] / radius)])
        return torch.from_numpy(spaces[0]), torch.from_numpy(spaces[1] if spaces[1:] else np.zeros((self.nodes, 1)))

    def stencil(self, points: Tensor) -> Stencil:
        parts = [axis.neighbours(values) for axis, values in zip(self.axes, as_array(points).T, strict=True)]
        nodes, weights = product(parts[0], parts[1], self.shape[1]) if parts[1:] else parts[0]
        return Stencil.of(nodes, weights, points)

    def onto(self, points: np.ndarray) -> Located:
        cells = self.projection is not None
        return side_by_side([axis.onto(values, cells) for axis, values in zip(self.axes, points.T, strict=True)])
