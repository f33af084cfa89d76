"""The covariance of a short archive: its sample covariance, tapered with distance, and stationary parts beside it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pgd.gaussian.covariance import Covariance
from pgd.numerics.randomness import CaseNoise
from pgd.observation import Observation

LEADING, FAMILIES = 4, 4
CHUNK_ENTRIES, CACHE_BYTES = 1 << 21, 1 << 29


class Sites(NamedTuple):
    """Some values of the fields: the `modes (K, n)` there, their `channel (n,)`, and their places in two spaces."""

    modes: Tensor
    channel: Tensor
    across: Tensor
    along: Tensor


class Pairs(NamedTuple):
    """Between two sets of sites: each family's product `(4, n, m)`, and both squared distances `(2, n, m)`."""

    products: Tensor
    distances: Tensor


def minor_std(modes: Tensor) -> Tensor:
    return modes[LEADING:].square().sum(0).sqrt()


def pairs(one: Sites, other: Sites) -> Pairs:
    """The families: the leading modes, the other modes, each site's standard deviation under those, and a constant."""
    same = (one.channel[:, None] == other.channel).to(one.modes)
    products = [one.modes[part].T @ other.modes[part] for part in (slice(LEADING), slice(LEADING, None))]
    products += [same * minor_std(one.modes)[:, None] * minor_std(other.modes), same]
    distances = [torch.cdist(left, right).square_() for left, right in zip(one[2:], other[2:], strict=True)]
    return Pairs(torch.stack(products), torch.stack(distances).to(one.modes))


def mix(given: Pairs, weights: Tensor, lengths: Tensor) -> Tensor:
    """`sum_f product_f (w_f0 + sum_l w_fl M_l)`, for `weights (4, 1 + L)` and `lengths (L, 2)`.

    `M = (1 + d) exp(-d)` is the Matern-3/2 correlation, with `d^2 = 3 sum_i distance_i^2 / length_i^2`.
    """
    weights, lengths = weights.to(given.products), lengths.to(given.products)
    distance = (torch.tensordot(3 / lengths**2, given.distances, 1) + 1e-30).sqrt().clamp(max=50)
    blend = torch.tensordot(weights.T, given.products, 1)
    return blend[0] + (blend[1:] * (1 + distance) * (-distance).exp()).sum(0)


class TaperedCovariance(nn.Module, Covariance):
    """Normalised fields are `N(offset, mix + white I)` on the `values` that vary, as flat indices into `shape`.

    `modes (K, V)` has `modes' modes` as the sample covariance. `across` and `along` are the nodes' places.
    Nothing of size `V x V` is ever formed.
    """

    STORED = ("values", "offset", "modes", "weights", "lengths", "white")
    values: Tensor
    offset: Tensor
    modes: Tensor
    weights: Tensor
    lengths: Tensor
    white: Tensor
    across: Tensor
    along: Tensor

    def __init__(self, shape: tuple[int, ...], places: tuple[Tensor, Tensor], **stored: Tensor) -> None:
        super().__init__()
        self.shape = tuple(shape)
        for name, value in {**stored, "across": places[0].float(), "along": places[1].float()}.items():
            self.register_buffer(name, value.contiguous(), persistent=False)

    def sites(self, which: Tensor | slice, dtype: torch.dtype = torch.float64) -> Sites:
        values, nodes = self.values[which], len(self.across)
        node = values % nodes
        return Sites(
            self.modes[:, which].to(dtype), values // nodes, self.across[node].double(), self.along[node].double()
        )

    def chunks(self, rows: Tensor, columns: Tensor, dtype: torch.dtype = torch.float64) -> Iterator[Tensor]:
        """The covariance between two lists of positions in `values`, a few rows at a time."""
        right = self.sites(columns, dtype)
        for some in rows.split(max(16, CHUNK_ENTRIES // (4 * max(len(columns), 1)))):
            block = mix(pairs(self.sites(some, dtype), right), self.weights, self.lengths)
            yield block.add_(self.white * (some[:, None] == columns))

    def as_fields(self, rows: Tensor) -> Tensor:
        """`(B, V)` to `(B, C, ...)`, with zeros where nothing varies."""
        fields = rows.new_zeros(len(rows), *self.shape)
        fields.flatten(1)[:, self.values] = rows
        return fields

    def product(self, x: Tensor) -> Tensor:
        everywhere, rows = torch.arange(len(self.values), device=x.device), x.flatten(1)[:, self.values]
        return self.as_fields(torch.cat([rows @ block.T for block in self.chunks(everywhere, everywhere, x.dtype)], 1))

    def diagonal(self) -> Tensor:
        rest = minor_std(self.modes).square()
        families = torch.stack([self.modes[:LEADING].square().sum(0), rest, rest, torch.ones_like(rest)])
        return self.as_fields((self.weights.sum(1) @ families + self.white)[None])[0]

    def channel_variance(self) -> Tensor:
        """One, as the fields are normalised where they vary."""
        return self.white.new_ones(self.shape[0])

    def columns(self, observation: Observation) -> Iterator[tuple[Tensor, Tensor]]:
        touched, combine = self._reader(observation)
        everywhere = torch.arange(len(self.values), device=touched.device)
        blocks: Iterable[Tensor] = map(combine, self.chunks(everywhere, touched, torch.float32))
        if 4 * len(self.values) * len(observation) <= CACHE_BYTES / 2:
            blocks = observation.remember((self, "columns"), partial(_joined, blocks, len(everywhere))).split(4096)
        done = 0
        for block in blocks:
            yield self.values[done : (done := done + len(block))], block

    def lift(self, observation: Observation, weights: Tensor) -> Tensor:
        blocks = (block.to(weights.dtype) @ weights.T for _, block in self.columns(observation))
        return self.as_fields(_joined(blocks, len(self.values)).T)

    def matrix(self, observation: Observation) -> Tensor:
        def make() -> Tensor:
            touched, combine = self._reader(observation)
            return combine(_joined(map(combine, self.chunks(touched, touched)), len(touched)).T)

        return observation.remember((self, "matrix"), make)

    def reading_product(self, observation: Observation, weights: Tensor) -> Tensor:
        if 8 * len(observation) ** 2 <= CACHE_BYTES:
            return weights @ self.matrix(observation)
        touched, combine = self._reader(observation)
        blocks = (combine(block) @ weights.T for block in self.chunks(touched, touched))
        return combine(_joined(blocks, len(touched)).T)

    def _reader(self, observation: Observation) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The positions in `values` that the readings touch, and `H` on rows of those alone."""
        position = torch.searchsorted(self.values, observation.nodes.contiguous()).clamp(max=len(self.values) - 1)
        weights = observation.weights * (self.values[position] == observation.nodes)
        touched, nodes = position.unique(return_inverse=True)
        return touched, replace(observation, nodes=nodes, weights=weights).read

    def draws(self, noise: CaseNoise) -> Tensor:
        rows = [self.waves(noise.draws * noise.particles, source) for source in noise.generators]
        return self.as_fields(torch.cat(rows))

    def waves(self, count: int, source: torch.Generator, waves: int = 6) -> Tensor:
        """`(count, V)` with this covariance. Each tapered part is a sum of random waves, each with an amplitude
        drawn from its family. A Matern-3/2 correlation has Student's t with three degrees as its spectrum.
        """

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=source).to(self.modes)

        node, channel = self.values % len(self.across), self.values // len(self.across)
        places, std = torch.cat([self.across, self.along], 1)[node], minor_std(self.modes)
        widths = torch.tensor([self.across.shape[1], self.along.shape[1]], device=places.device)
        lengths = self.lengths.repeat_interleave(widths, 1).repeat_interleave(waves, 0)
        weights = torch.cat([self.weights[:, :1], self.weights[:, 1:].repeat_interleave(waves, 1) * 2 / waves], 1)
        total, terms, channels = [], weights.shape[1], int(channel.max()) + 1
        for _ in range(count):
            frequency = normal(*lengths.shape) / lengths / normal(len(lengths), 3).square().mean(1, keepdim=True).sqrt()
            phase = 2 * torch.pi * torch.rand(len(lengths), 1, generator=source).to(places)
            carrier = torch.cat([torch.ones_like(std)[None], torch.addmm(phase, frequency, places.T).cos_()])
            root = weights.sqrt()[..., None]
            mixing = normal(terms, len(self.modes))
            mixing = torch.cat([root[0] * mixing[:, :LEADING], root[1] * mixing[:, LEADING:]], 1)
            local, constant = (root[2:] * normal(2, terms, channels))[..., channel]
            amplitude = (mixing @ self.modes).addcmul_(local, std).add_(constant)
            total.append((amplitude * carrier).sum(0) + self.white.sqrt() * normal(len(std)))
        return torch.stack(total)


def _joined(blocks: Iterable[Tensor], rows: int) -> Tensor:
    """`torch.cat`, filled block by block: blocks kept between large temporaries fragment the heap to thrice its use."""
    whole, done = torch.empty(0), 0
    for block in blocks:
        if not done:
            whole = block.new_empty(rows, *block.shape[1:])
        whole[done : done + len(block)] = block
        done += len(block)
    return whole
