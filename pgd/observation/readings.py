"""Readings as they were measured: arrays in physical units."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass
class Readings:
    """`field (M,)` indexes the problem's fields, `points` is `(M, D)`, and `sigma` is the noise level.

    A reading with a `footprint (M, D)` is the mean over a box of that size round its point.
    """

    field: np.ndarray
    points: np.ndarray
    value: np.ndarray
    sigma: np.ndarray
    footprint: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.value)

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: array for name, array in vars(self).items() if array is not None}

    def select(self, rows: np.ndarray | slice) -> "Readings":
        return Readings(**{name: array[rows] for name, array in self.arrays().items()})

    def of(self, field: int) -> "Readings":
        return self.select(self.field == field)

    @staticmethod
    def empty(axes: int) -> "Readings":
        """No readings, on a domain with that many axes."""
        return Readings(np.zeros(0, int), np.zeros((0, axes)), np.zeros(0), np.zeros(0))

    @staticmethod
    def join(parts: list["Readings"]) -> "Readings":
        if any(part.footprint is not None for part in parts):
            parts = [replace(part, footprint=0 * part.points) if part.footprint is None else part for part in parts]
        return Readings(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0].arrays()})

    def layout(self) -> np.ndarray:
        """A row for each reading, which is the same for two that see the same thing."""
        return np.column_stack([self.field, self.points, *([] if self.footprint is None else [self.footprint])])
