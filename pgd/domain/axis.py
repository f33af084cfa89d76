"""One axis whose nodes rise, evenly or not."""

from dataclasses import dataclass

import numpy as np

from pgd.domain.base import ON_A_NODE, ON_THE_GLOBE, Located
from pgd.domain.sphere import wrapped

ROUNDING = 1e-6  # as a share of the axis: a point that is moved by less was on the edge already


@dataclass(frozen=True)
class Axis:
    """After the last of the `values`, an axis with a `period` returns to the first."""

    values: np.ndarray
    period: float | None = None
    unit: str = ""

    @property
    def ends(self) -> np.ndarray:
        """The ends of its intervals."""
        return np.append(self.values, self.values[0] + self.period) if self.period else self.values

    def widths(self) -> np.ndarray:
        """The length that each node stands for. On the globe that is a whole cell at the ends too."""
        steps = np.diff(self.ends)
        if self.period:
            return (steps + np.roll(steps, 1)) / 2
        padded = np.pad(steps, 1, "edge" if self.unit in ON_THE_GLOBE else "constant")
        return (padded[:-1] + padded[1:]) / 2

    def neighbours(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two nodes beside each coordinate, and their shares in it: both `(M, 2)`."""
        ends = self.ends
        if self.period:
            coordinates = ends[0] + (coordinates - ends[0]) % self.period
        lower = (np.searchsorted(ends, coordinates, "right") - 1).clip(0, len(ends) - 2)
        fraction = (coordinates - ends[lower]) / (ends[lower + 1] - ends[lower])
        fraction = np.where(np.abs(fraction - fraction.round()) < ON_A_NODE, fraction.round(), fraction)
        shares = np.where(((fraction >= 0) & (fraction <= 1))[:, None], np.column_stack([1 - fraction, fraction]), 0)
        return np.column_stack([lower, lower + 1]) % len(self.values), shares

    def onto(self, coordinates: np.ndarray, cells: bool = False) -> Located:
        """With `cells`, as on the globe, a node stands for its cell, and the last latitude for the pole."""
        ends = self.ends
        low, high, steps = ends[0], ends[-1], np.diff(ends)[[0, -1]]
        reach = np.maximum(ROUNDING * (high - low), (0 if self.period else ON_A_NODE) * steps)
        if (cells or self.unit in ON_THE_GLOBE) and not self.period:
            polar = self.unit == ON_THE_GLOBE[1] and max(steps[0] - low, high + steps[1]) >= 90
            reach = steps * (1 if polar else 0.5)
        if self.unit == ON_THE_GLOBE[0]:
            coordinates = wrapped(coordinates, low - reach[0])
        inside = coordinates.clip(low, high)
        moved = np.abs(inside - coordinates) > ROUNDING * (high - low)
        outside = (coordinates < low - reach[0]) | (coordinates > high + reach[1])
        return Located(np.where((inside == high) & bool(self.period), low, inside), outside, moved)


def side_by_side(parts: list[Located]) -> Located:
    """Points from their coordinates, each of which was located alone."""
    points, outside, moved = zip(*parts, strict=True)
    return Located(np.column_stack(points), np.any(outside, 0), np.any(moved, 0))


def product(one: tuple[np.ndarray, ...], other: tuple[np.ndarray, ...], size: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights on the product of two domains, of which the `other` has `size` nodes."""
    shape = len(one[0]), one[0].shape[1] * other[0].shape[1]
    nodes, weights = one[0][:, :, None] * size + other[0][:, None], one[1][:, :, None] * other[1][:, None]
    return nodes.reshape(shape), weights.reshape(shape)
