"""What the rest of the package knows of the place where fields live."""

import math
import re
from abc import ABC, abstractmethod
from dataclasses import fields
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgd.domain.projection import Projection
from pgd.errors import PgdError, require

ON_THE_GLOBE = ("degrees_east", "degrees_north")
MOST_NODES = 2**21  # twice a global grid of a quarter of a degree
ON_A_NODE = 1e-3  # in spacings: coordinates that were printed to a few digits still mean their node
System = Literal["lonlat", "own"] | None


class Stencil(NamedTuple):
    """The value at point `i` is `sum_k weights[i, k] field[nodes[i, k]]`, with flat node indices. Both are `(M, k)`."""

    nodes: Tensor
    weights: Tensor

    def within(self, inside: Tensor) -> "Stencil":
        """From the nodes that the flat mask `inside` leaves. A point with none of them has no weights."""
        kept = self.weights * inside[self.nodes]
        return Stencil(self.nodes, kept / torch.where(kept.any(1), kept.sum(1), 1)[:, None])

    @staticmethod
    def of(nodes: np.ndarray, weights: np.ndarray, like: Tensor) -> "Stencil":
        """In the type and on the device of `like`, with no more columns than some point needs."""
        order = np.argsort(weights == 0, 1, kind="stable")[:, : (weights != 0).sum(1).max(initial=1)]
        nodes, weights = (np.take_along_axis(part, order, 1) for part in (nodes, weights))
        return Stencil(torch.from_numpy(nodes).to(like.device, torch.long), torch.from_numpy(weights).to(like))


class Located(NamedTuple):
    """`points (M, D)` in the domain's coordinates, those that lie `outside` it, and those `moved` onto its edge."""

    points: np.ndarray
    outside: np.ndarray
    moved: np.ndarray


class Triangles(NamedTuple):
    """For plots: `corners (T, 3)` index `points (P, D)`. Values lie on the points, or on each triangle's `cell`."""

    points: np.ndarray
    corners: np.ndarray
    cell: np.ndarray | None = None


class Domain(ABC):
    """One field is an array of this `shape`. A point has one coordinate for each of the `names`, in those `units`.

    Each kind is a frozen dataclass, whose fields are all that is stored of it.
    """

    shape: tuple[int, ...]
    names: tuple[str, ...]
    units: tuple[str, ...]
    projection: Projection | None = None
    """How the first two coordinates follow from the longitude and the latitude, if they are a map's."""

    @property
    def nodes(self) -> int:
        return math.prod(self.shape)

    @property
    def spherical(self) -> bool:
        """Whether the first two coordinates are the longitude and the latitude."""
        return self.units[:2] == ON_THE_GLOBE

    @property
    def own_names(self) -> tuple[str, ...]:
        """The two coordinates that a table may give in place of the longitude and the latitude."""
        return () if self.spherical else self.names[:2]

    @abstractmethod
    def positions(self) -> Tensor:
        """The nodes' coordinates, `(node, D)` float64."""

    @abstractmethod
    def areas(self) -> Tensor:
        """The share of the domain that each node stands for, `(node,)`. They sum to one."""

    @abstractmethod
    def places(self) -> tuple[Tensor, Tensor]:
        """The nodes in two spaces `(node, D)`, whose straight lines give distances in units of a typical spacing."""

    @abstractmethod
    def stencil(self, points: Tensor) -> Stencil:
        """How to interpolate at `points (M, D)`. A point outside the domain has no weights."""

    @abstractmethod
    def onto(self, points: np.ndarray) -> Located:
        """`locate`, for finite points in the domain's coordinates."""

    def locate(self, points: np.ndarray, system: System = None) -> Located:
        """A table's `points (M, D)`, whose first two coordinates are `lonlat`, the `own_names`, or else the `names`."""
        points = np.array(points, float).reshape(len(points), len(self.names))
        if system and len(self.names) > 1:
            points[:, :2] = self.converted(points[:, :2], system)
        lost = ~np.isfinite(points).all(1)
        located = self.onto(np.where(lost[:, None], self.bounds()[0], points))
        outside = located.outside | lost
        return Located(np.where(outside[:, None], points, located.points), outside, located.moved & ~outside)

    def converted(self, points: np.ndarray, system: System) -> np.ndarray:
        """The first two coordinates, `(M, 2)`, from those of another system."""
        if system != "lonlat" or self.spherical:
            return points
        if self.projection:
            return self.projection.from_lonlat(points, self.middle)
        require(
            not re.fullmatch(r"(?i)k?m|(kilo)?met(er|re)s?|ft|feet", self.units[0]) and self.names[0] != "rlon",
            f"The readings have longitudes and latitudes, and the domain has {self.describe_span()}, with no grid "
            f"mapping to convert by. Give {' and '.join(self.own_names)}, or train on a file with a grid_mapping.",
        )
        return points

    def to_lonlat(self, points: np.ndarray) -> np.ndarray | None:
        """The longitudes and latitudes `(M, 2)` of points in the domain, if it lies on the Earth."""
        if self.spherical:
            return points[:, :2]
        return self.projection.to_lonlat(points[:, :2]) if self.projection else None

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest of each coordinate."""
        positions = self.positions().numpy()
        return positions.min(0), positions.max(0)

    @property
    def middle(self) -> float:
        """Of the first coordinate. Longitudes are given within 180 degrees of it."""
        return float(np.mean(self.bounds(), 0)[0])

    def describe_span(self) -> str:
        sides = zip(self.names, *self.bounds(), strict=True)
        return ", ".join(f"{name} {low:.5g} to {high:.5g}" for name, low, high in sides)

    def __str__(self) -> str:
        """Reads well before the word `nodes`."""
        return " x ".join(f"{size:,}" if len(self.shape) == 1 else str(size) for size in self.shape)

    def __eq__(self, other: object) -> bool:
        def equal(one: Any, two: Any) -> bool:
            arrays = isinstance(one, np.ndarray) or isinstance(two, np.ndarray)
            return np.array_equal(one, two) if arrays else one == two

        compared = [field.name for field in fields(self) if field.compare]  # type: ignore[arg-type]
        return type(self) is type(other) and all(equal(getattr(self, key), getattr(other, key)) for key in compared)

    def __hash__(self) -> int:
        return hash(self.shape)

    def _set(self, **values: Any) -> None:
        """For `__post_init__`, as the kinds are frozen."""
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _settle(self, shape: tuple[int, ...], dimensions: int) -> None:
        """Sets the shape, and gives names and units to coordinates that have none."""
        names, units = tuple(self.names or "xyz"[:dimensions]), tuple(self.units or [""] * dimensions)
        require(len(names) == len(units) == dimensions, f"Give a name and a unit for each of {dimensions} coordinates.")
        self._set(shape=shape, names=names, units=units)
        check_size(shape)


def check_size(shape: tuple[int, ...]) -> None:
    nodes = math.prod(shape)
    if nodes > MOST_NODES:
        raise PgdError(f"A domain may have {MOST_NODES:,} nodes, and this one has {nodes:,}. Coarsen the data.")


def as_array(points: Tensor) -> np.ndarray:
    return points.detach().cpu().double().numpy()
