"""A covariance that is known entry by entry, between values that have places."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from pgd.gaussian.covariance import Covariance
from pgd.numerics import gathered
from pgd.observation import Observation

CHUNK_ENTRIES = 1 << 21  # made at once: 16 MB in float64
CACHE_BYTES = 1 << 28  # the most that one cache keeps for later cases, which trades memory for time


class Kernel(Covariance):
    """It covers some `values`, rising flat indices into fields of this `shape`, and is zero elsewhere.

    A new kind defines `entries` and `places`, besides `diagonal` and `draws`. Both take positions in `values`.
    Nothing of size `V x V` is ever formed, and many readings are conditioned on locally.
    """

    shape: tuple[int, ...]
    values: Tensor

    @abstractmethod
    def entries(self, rows: Tensor, columns: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """The covariance between two lists of positions, `(rows, columns)`."""

    @abstractmethod
    def places(self, which: Tensor) -> Tensor:
        """`(n, D)`. Values whose places are near each other are alike."""

    @property
    def positions(self) -> Tensor:
        return torch.arange(len(self.values), device=self.values.device)

    @property
    def wanted(self) -> Tensor:
        """The positions at which a local posterior is made."""
        return self.positions

    def chunks(self, rows: Tensor, columns: Tensor, dtype: torch.dtype = torch.float64) -> Iterator[Tensor]:
        """`entries`, some rows at a time."""
        for some in rows.split(max(256, CHUNK_ENTRIES // max(len(columns), 1))):
            yield self.entries(some, columns, dtype)

    def as_fields(self, rows: Tensor) -> Tensor:
        """`(B, V)` to `(B, C, ...)`, with zeros on what is not covered."""
        fields = rows.new_zeros(len(rows), *self.shape)
        fields.flatten(1)[:, self.values] = rows
        return fields

    def product(self, x: Tensor) -> Tensor:
        rows, blocks = x.flatten(1)[:, self.values], self.chunks(self.positions, self.positions, x.dtype)
        return self.as_fields(torch.cat([rows @ block.T for block in blocks], 1))

    def stencils(self, observation: Observation) -> tuple[Tensor, Tensor]:
        """Each reading's positions in `values`, and their weights, both `(M, k)`."""
        position = torch.searchsorted(self.values, observation.nodes.contiguous()).clamp(max=len(self.values) - 1)
        return position, observation.weights * (self.values[position] == observation.nodes)

    def cross(self, observation: Observation, rows: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """`H C` at some positions, `(M, rows)`."""
        touched, reader = self._reader(observation)
        parts = rows.split(max(256, CHUNK_ENTRIES // len(touched)))
        return gathered((read_rows(reader, self.entries(touched, some, dtype)).T for some in parts), len(rows)).T

    def columns(self, observation: Observation) -> Iterator[tuple[Tensor, Tensor]]:
        parts = self.positions.split(max(256, CHUNK_ENTRIES // observation.nodes.numel()))
        blocks: Iterable[Tensor] = (self.cross(observation, some, torch.float32).T for some in parts)
        if 4 * len(self.values) * len(observation) <= CACHE_BYTES:
            blocks = observation.remember((self, "columns"), partial(gathered, blocks, len(self.values))).split(4096)
        return self.with_indices(blocks)

    def with_indices(self, blocks: Iterable[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        """Successive `blocks` of rows, each with its part of `values`."""
        start = 0
        for block in blocks:
            yield self.values[start : start + len(block)], block
            start += len(block)

    def lift(self, observation: Observation, weights: Tensor) -> Tensor:
        blocks = (block.to(weights.dtype) @ weights.T for _, block in self.columns(observation))
        return self.as_fields(gathered(blocks, len(self.values)).T)

    def matrix(self, observation: Observation) -> Tensor:
        def make() -> Tensor:
            touched, reader = self._reader(observation)
            small = len(touched) ** 2 <= 8 * CHUNK_ENTRIES
            half = read_rows(reader, self.entries(touched, touched)) if small else self.cross(observation, touched)
            return read_rows(reader, half.T)

        return observation.remember((self, "matrix"), make)

    def reading_product(self, observation: Observation, weights: Tensor) -> Tensor:
        if 8 * len(observation) ** 2 <= 2 * CACHE_BYTES:
            return weights @ self.matrix(observation)
        touched, reader = self._reader(observation)
        blocks = (self.cross(observation, some).T @ weights.T for some in touched.split(256))
        return read_rows(reader, gathered(blocks, len(touched))).T

    def _reader(self, observation: Observation) -> tuple[Tensor, Observation]:
        """The positions that the readings touch, and the readings as an observation of those alone."""
        position, weights = self.stencils(observation)
        heaviest = position.gather(1, weights.abs().argmax(1, keepdim=True))
        touched, nodes = position.where(weights != 0, heaviest).unique(return_inverse=True)
        return touched, replace(observation, nodes=nodes, weights=weights)


def equal_pairs(rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """All `(i, j)` with `rows[i] == columns[j]`, without comparing every pair."""
    ordered, order = columns.sort()
    first, last = (torch.searchsorted(ordered, rows.contiguous(), right=right) for right in (False, True))
    down = torch.repeat_interleave(counts := last - first)
    return down, order[torch.arange(len(down), device=rows.device) + (last - counts.cumsum(0))[down]]


def read_rows(reader: Observation, block: Tensor) -> Tensor:
    """`H block`: `(touched, n)` to `(M, n)`."""
    weights = reader.weights.to(block.dtype)
    return torch.nn.functional.embedding_bag(reader.nodes, block.contiguous(), mode="sum", per_sample_weights=weights)
