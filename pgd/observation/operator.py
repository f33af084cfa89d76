"""What a reading measures."""

from abc import ABC, abstractmethod

import torch

from pgd.domain import Domain, Stencil
from pgd.observation.readings import Readings


class Operator(ABC):
    """A linear measurement: each reading is a weighted sum of the nodes of its field."""

    @abstractmethod
    def stencil(self, domain: Domain, readings: Readings) -> Stencil:
        """The flat indices of each reading's nodes, and their weights, both `(M, k)`.

        `readings.points (M, D)` are their places, and `readings.field (M,)` the numbers of their fields.
        """


class Points(Operator):
    """The field's value at the reading's point."""

    def stencil(self, domain: Domain, readings: Readings) -> Stencil:
        return domain.stencil(torch.tensor(readings.points, dtype=torch.float64))
