"""A covariance of multi-channel fields, `T' diag(lam) T`, with a fast orthonormal transform `T`."""

import copy
import math
from collections.abc import Callable
from itertools import combinations

import numpy as np
import torch
from torch import Tensor, nn

from pgd.gaussian.channel_modes import ChannelModes
from pgd.gaussian.covariance import Covariance, Modes
from pgd.numerics import CaseNoise, full_precision, on_host
from pgd.numerics.eigenvectors import signed_eigh
from pgd.observation import Observation

Gain = Callable[[Tensor], Tensor]  # a function of the variances `lam`


def posterior_variance(sigma: float | Tensor) -> Gain:
    """The variance left in each mode once it is seen through noise `sigma`, which may be infinite."""
    return lambda variance: variance / (1 + variance / sigma**2)


class SpectralCovariance(nn.Module, Covariance):
    """`T` is a separable basis for each channel, then a rotation of the strongest modes across channels.

    Buffers: `basis_x (C, X, X)` and `basis_y (C, Y, Y)` hold modes as columns. `dense_index (K,)` lists, in
    rising order, the flat `(C, X, Y)` modes that `dense_vectors (K, K)` rotates to variances
    `dense_variance (K,)`. `tail_variance (C, X, Y)` holds the variance of every other mode, and zero for those.
    """

    basis_x: Tensor
    basis_y: Tensor
    dense_index: Tensor
    dense_vectors: Tensor
    dense_variance: Tensor
    tail_variance: Tensor
    channel_share: Tensor

    def __init__(self, **buffers: Tensor) -> None:
        super().__init__()
        for name, value in buffers.items():
            self.register_buffer(name, value.contiguous(), persistent=False)
        self.names, self._basis = tuple(buffers), object()
        share = self.dense_vectors.new_zeros(len(self.basis_x), len(self.dense_index))
        share.index_add_(0, self._dense_channel, self.dense_vectors**2)
        self.register_buffer("channel_share", share, persistent=False)
        channel, *place = np.unravel_index(self.dense_index.cpu().numpy(), self.tail_variance.shape)
        self._dense_starts = channel.searchsorted(range(len(self.basis_x) + 1)).tolist()
        self._dense_reach = 1 + max(int(axis.max(initial=0)) for axis in place)

    @full_precision()
    def filter(self, x: Tensor, gain: Gain) -> Tensor:
        """`T' gain(lam) T x` for `x (B, C, X, Y)`. `gain` maps `(1, modes)` to that or to `(B, modes)`.

        A channel that no sensor reads often comes as zeros. It needs no transform, and returns as dense modes alone.
        Only a CPU looks for such channels, as a GPU would wait longer for the answer than the transform takes.
        """
        bases = list(zip(self.basis_x.to(x.dtype), self.basis_y.to(x.dtype), strict=True))
        every = x.requires_grad or not on_host(x)
        filled = [every or bool(field[:1, ::8, ::8].any() or field.any()) for field in x.unbind(1)]
        channels = zip(x.unbind(1), bases, filled, strict=True)
        modes = torch.stack([_transform(field, *pair) if full else field for field, pair, full in channels], 1)
        modes, vectors = modes.flatten(1), self.dense_vectors.to(x.dtype)
        dense = (modes[:, self.dense_index] @ vectors) * gain(self.dense_variance[None])
        modes = modes * gain(self.tail_variance.flatten()[None])
        modes[:, self.dense_index] = dense @ vectors.T
        fields = []
        for part, (along_x, along_y), full in zip(modes.view_as(x).unbind(1), bases, filled, strict=True):
            kept = slice(None if full else self._dense_reach)
            fields.append(_transform(part[:, kept, kept], along_x[:, kept].T, along_y[:, kept].T))
        return torch.stack(fields, 1)

    def product(self, x: Tensor) -> Tensor:
        return self.filter(x, lambda variance: variance)

    def diagonal(self) -> Tensor:
        white = self.dense_vectors.new_zeros(len(self.dense_index), self.tail_variance.numel())
        white[torch.arange(len(white)), self.dense_index] = 1
        tail = self.basis_x.square() @ self.tail_variance @ self.basis_y.square().mT
        return sum((self.from_white(rows).square().sum(0) for rows in white.split(32)), tail)

    def draws(self, noise: CaseNoise) -> Tensor:
        return self.colour(noise.normal(self.tail_variance[None]))

    def at_noise(self, sigma: float) -> "SpectralCovariance":
        """It shares this one's bases, and so their readings too."""
        changed = {name: posterior_variance(sigma)(getattr(self, name)) for name in ("dense_variance", "tail_variance")}
        noisy = copy.copy(self)
        noisy._buffers = self._buffers | changed
        return noisy

    def channel_variance(self) -> Tensor:
        return self.mean_variance(lambda variance: variance)[0]

    def leading_modes(self, observation: Observation) -> Modes:
        readings = [self._channel_modes(observation, channel).readings for channel in observation.blocks]
        vectors = [self._channel_modes(observation, channel).vectors for channel in observation.blocks]
        white = self.tail_variance.mean((1, 2)).double()[observation.channel]
        return Modes(readings, vectors, self.dense_variance.double(), white)

    def block(self, observation: Observation, channel: int) -> Tensor:
        if not observation.axes:
            return super().block(observation, channel)
        modes = self._channel_modes(observation, channel)
        return modes.dense(self.dense_variance).add_(modes.tail(self.tail_variance[channel]))

    def matrix(self, observation: Observation) -> Tensor:
        if not observation.axes:
            return super().matrix(observation)
        matrix = torch.block_diag(*(self.block(observation, channel) for channel in observation.blocks))
        readings, vectors, variance, _ = self.leading_modes(observation)
        for (one, rows), (other, columns) in combinations(enumerate(observation.blocks.values()), 2):
            shared = readings[one] @ ((vectors[one] * variance) @ vectors[other].T) @ readings[other].T
            matrix[rows, columns], matrix[columns, rows] = shared, shared.T
        return matrix

    @property
    def _dense_channel(self) -> Tensor:
        return self.dense_index // self.tail_variance[0].numel()

    def _channel_modes(self, observation: Observation, channel: int) -> ChannelModes:
        def make() -> ChannelModes:
            own = slice(*self._dense_starts[channel : channel + 2])
            index, vectors = self.dense_index[own] % self.tail_variance[0].numel(), self.dense_vectors[own].double()
            readings = observation.select(observation.blocks[channel])
            return ChannelModes(self.basis_x[channel], self.basis_y[channel], index, vectors, readings)

        return observation.remember((self._basis, channel), make)

    def mean_variance(self, gain: Gain) -> Tensor:
        """The diagonal of `T' gain(lam) T`, averaged over each channel: `(1, C)` or `(B, C)`."""
        tail = gain(self.tail_variance.flatten()[None]).unflatten(1, (len(self.basis_x), -1))
        return (tail.sum(-1) + gain(self.dense_variance[None]) @ self.channel_share.T) / tail.shape[-1]

    def colour(self, white: Tensor, sigma: float = 0.0) -> Tensor:
        """White noise as a draw from `N(0, T' (lam + sigma^2) T)`."""
        return self.filter(white, lambda variance: (variance + sigma**2).sqrt())

    def of_channels(self, channels: range, cases: float = math.inf) -> "SpectralCovariance":
        """The covariance of some channels alone, where `cases` is the number that it was fitted to.

        The correlations of their dense modes are shrunk by the share of their squares that chance explains.
        """
        chosen = slice(self._dense_starts[channels.start], self._dense_starts[channels.stop])
        vectors = self.dense_vectors[chosen].double()
        dense = (vectors * self.dense_variance) @ vectors.T
        std = dense.diagonal().clamp(min=1e-30).sqrt()
        squares = (dense / std / std[:, None]).square().sum() - len(dense)
        chance = (len(dense) * (len(dense) - 1) / cases / squares.clamp(min=1e-12)).clamp(max=1)
        return self._with(torch.lerp(dense, dense.diagonal().diag(), chance), self.tail_variance, channels, chosen)

    def scaled(self, factors: Tensor) -> "SpectralCovariance":
        """The covariance of fields whose channels are multiplied by `factors (C,)`."""
        vectors = self.dense_vectors.double() * factors[self._dense_channel, None]
        dense, tail = (vectors * self.dense_variance) @ vectors.T, self.tail_variance * factors[:, None, None] ** 2
        return self._with(dense, tail, range(len(factors)), slice(None))

    def _with(self, dense: Tensor, tail: Tensor, channels: range, chosen: slice) -> "SpectralCovariance":
        """Other variances on the bases of some `channels`, whose dense modes are `chosen`."""
        (variance, rotation), kept = signed_eigh(dense), slice(channels.start, channels.stop)
        return SpectralCovariance(
            basis_x=self.basis_x[kept],
            basis_y=self.basis_y[kept],
            dense_index=self.dense_index[chosen] - channels.start * tail[0].numel(),
            dense_vectors=rotation.flip(1).float(),
            dense_variance=variance.flip(0).clamp(min=0).float(),
            tail_variance=tail[kept],
        )

    def to_white(self, x: Tensor) -> Tensor:
        """`sqrt(lam) T x`: `(B, C, X, Y)` to `(B, modes)`."""
        modes = to_modes(x, self.basis_x, self.basis_y).flatten(1)
        dense = (modes[:, self.dense_index] @ self.dense_vectors.to(x.dtype)) * self.dense_variance.sqrt()
        return modes.mul_(self.tail_variance.flatten().sqrt()).index_copy_(1, self.dense_index, dense)

    def from_white(self, white: Tensor) -> Tensor:
        """The transpose of `to_white`, which turns white noise into draws."""
        modes = white * self.tail_variance.flatten().sqrt()
        dense = white[:, self.dense_index] * self.dense_variance.sqrt()
        modes[:, self.dense_index] = dense @ self.dense_vectors.T.to(white.dtype)
        return to_modes(modes.view(-1, *self.tail_variance.shape), self.basis_x.mT, self.basis_y.mT)


def to_modes(x: Tensor, basis_x: Tensor, basis_y: Tensor) -> Tensor:
    """`basis_x' x basis_y` for each channel of `x (B, C, X, Y)`."""
    channels = zip(x.unbind(1), basis_x.to(x.dtype), basis_y.to(x.dtype), strict=True)
    return torch.stack([_transform(*channel) for channel in channels], 1)


def _transform(fields: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """`left' fields right`, which torch's own product would do through two more copies."""
    return torch.bmm(left.T.expand(len(fields), -1, -1), fields @ right)
