"""What the rest of the package knows of the place where fields live."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

ON_THE_GLOBE = ("degrees_east", "degrees_north")


class Stencil(NamedTuple):
    """The value at point `i` is `sum_k weights[i, k] field[nodes[i, k]]`, with flat node indices. Both are `(M, k)`."""

    nodes: Tensor
    weights: Tensor

    def within(self, inside: Tensor) -> "Stencil":
        """From the nodes that the flat mask `inside` leaves. A point with none of them has no weights."""
        kept = self.weights * inside[self.nodes]
        return Stencil(self.nodes, kept / torch.where(kept.any(1), kept.sum(1), 1)[:, None])


class Domain(ABC):
    """One field is an array of this `shape`. A point has one coordinate for each of the `names`, in those `units`."""

    shape: tuple[int, ...]
    names: tuple[str, ...]
    units: tuple[str, ...]

    @property
    def nodes(self) -> int:
        return math.prod(self.shape)

    @property
    def spherical(self) -> bool:
        """Whether the first two coordinates are the longitude and the latitude."""
        return self.units[:2] == ON_THE_GLOBE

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
