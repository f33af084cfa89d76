"""Readings as linear algebra: `y = H x + e`."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from pgd.domain import Domain, Grid, Stencil
from pgd.errors import require
from pgd.observation.boxes import BoxMeans
from pgd.observation.operator import Operator, Points
from pgd.observation.readings import Readings

Kept = TypeVar("Kept")
ENTRIES_AT_ONCE = 2**24  # bounds the memory of `read` and `transpose`


@dataclass
class Observation:
    """`M` readings of fields of this `shape`, `(C, ...)`, for a batch of cases that share their sensors.

    Reading `i` is the sum of `weights[i]` times the values at `nodes[i]`, which are flat indices into all the fields.
    Its `channel` rises with `i`, and it lies at `points[i]`. `noise (M,)` holds the standard deviations of `e`, and
    `values` is `y`, `(case, M)`. Where `H` is bilinear on a grid, `axes` has its factors, as `Grid.neighbours` does.
    """

    shape: tuple[int, ...]
    channel: Tensor
    points: Tensor
    nodes: Tensor
    weights: Tensor
    noise: Tensor
    values: Tensor
    axes: tuple[Tensor, Tensor] | None = None
    memo: dict[Hashable, Any] = field(default_factory=dict, repr=False)
    posteriors: dict[bytes, dict] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.channel)

    @cached_property
    def blocks(self) -> dict[int, slice]:
        """The readings of each channel."""
        channels, counts = (part.tolist() for part in self.channel.cpu().unique_consecutive(return_counts=True))
        return {channel: slice(sum(counts[:at]), sum(counts[: at + 1])) for at, channel in enumerate(channels)}

    @cached_property
    def noise_key(self) -> bytes:
        return self.noise.cpu().numpy().tobytes()

    @property
    def blind(self) -> Tensor:
        """Which readings see no node of the domain."""
        return ~self.weights.any(1)

    def read(self, x: Tensor) -> Tensor:
        """`H x`: `(B, C, ...)` to `(B, M)`."""
        return torch.cat([(rows[:, self.nodes] * self.weights.to(x.dtype)).sum(-1) for rows in self._few(x.flatten(1))])

    def transpose(self, weights: Tensor) -> Tensor:
        """`H' weights`: `(B, M)` to `(B, C, ...)`."""
        fields = weights.new_zeros(len(weights), *self.shape)
        for target, rows in zip(self._few(fields.flatten(1)), self._few(weights), strict=True):
            target.index_add_(1, self.nodes.flatten(), (rows[..., None] * self.weights.to(rows.dtype)).flatten(1))
        return fields

    def select(self, rows: Tensor | slice) -> "Observation":
        """Some of the readings, in rising order."""
        parts = (part[rows] for part in (self.channel, self.points, self.nodes, self.weights, self.noise))
        axes = self.axes and (self.axes[0][rows], self.axes[1][rows])
        return Observation(self.shape, *parts, self.values[:, rows], axes)  # type: ignore[arg-type, call-arg]

    def remember(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Work that depends on `H` alone is done once. `dataclasses.replace` shares it with other values and noise."""
        if key not in self.memo:
            self.memo[key] = make()
        return self.memo[key]

    def _few(self, rows: Tensor) -> list[Tensor]:
        step = max(1, ENTRIES_AT_ONCE // max(self.nodes.numel(), 1))
        return [rows[start : start + step] for start in range(0, len(rows), step)]


def observe(readings: Readings, domain: Domain, inside: Tensor, operator: Operator | None = None) -> Observation:
    """One case's observation, in the readings' own units and on the device of the mask `inside (C, ...)`.

    A reading beside the mask takes its weight from the nodes that are left.
    """
    if operator is None:
        operator = BoxMeans() if readings.footprint is not None and readings.footprint.any() else Points()
    stencil = operator.stencil(domain, readings)
    require(isinstance(stencil, tuple), f"{type(operator).__name__}.stencil must return a pgd.Stencil(nodes, weights).")
    nodes, weights = (torch.as_tensor(part).to(inside.device) for part in stencil)
    require(
        nodes.shape == weights.shape == (len(readings), *nodes.shape[-1:])
        and not nodes.is_floating_point()
        and ((nodes >= 0) & (nodes < domain.nodes) & weights.isfinite()).all(),
        f"{type(operator).__name__}.stencil must give node indices below {domain.nodes} and finite weights, both "
        f"shaped ({len(readings)}, k). It gave {tuple(nodes.shape)} and {tuple(weights.shape)}.",
    )
    channel = torch.tensor(readings.field, device=inside.device).long()
    points, noise, values = (
        torch.tensor(array, dtype=torch.float64, device=inside.device)
        for array in (readings.points, readings.sigma, readings.value[None])
    )
    nodes, weights = nodes + domain.nodes * channel[:, None], weights.double()
    masked = (weights * ~inside.flatten()[nodes]).any(1, keepdim=True)
    if masked.any():
        left = Stencil(nodes, weights).within(inside.flatten()).weights * weights.sum(1, keepdim=True)
        weights = torch.where(masked, left.nan_to_num(0, 0, 0), weights)
    bilinear = type(operator) is Points and isinstance(domain, Grid) and not masked.any()
    axes = domain.neighbours(points) if bilinear else None  # type: ignore[attr-defined]
    return Observation(tuple(inside.shape), channel, points, nodes, weights, noise, values, axes)
