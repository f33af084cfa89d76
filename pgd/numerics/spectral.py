"""A covariance of multi-channel fields, `T' diag(lam) T`, with a fast orthonormal transform `T`."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

Gain = Callable[[Tensor], Tensor]
"""A function of the variances `lam`."""


def posterior_variance(sigma: float | Tensor) -> Gain:
    """The variance left in each mode once it is seen through noise `sigma`, which may be infinite."""
    return lambda variance: variance / (1 + variance / sigma**2)


class SpectralCovariance(nn.Module):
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
        self.names = tuple(buffers)
        share = self.dense_vectors.new_zeros(len(self.basis_x), len(self.dense_index))
        share.index_add_(0, self.dense_index // self.tail_variance[0].numel(), self.dense_vectors**2)
        self.register_buffer("channel_share", share, persistent=False)

    def filter(self, x: Tensor, gain: Gain) -> Tensor:
        """`T' gain(lam) T x` for `x (B, C, X, Y)`. `gain` maps `(1, modes)` to that or to `(B, modes)`."""
        modes = to_modes(x, self.basis_x, self.basis_y).flatten(1)
        dense = (modes[:, self.dense_index] @ self.dense_vectors) * gain(self.dense_variance[None])
        modes = modes * gain(self.tail_variance.flatten()[None])
        modes[:, self.dense_index] = dense @ self.dense_vectors.T
        return to_modes(modes.view_as(x), self.basis_x.mT, self.basis_y.mT)

    def mean_variance(self, gain: Gain) -> Tensor:
        """The diagonal of `T' gain(lam) T`, averaged over each channel: `(1, C)` or `(B, C)`."""
        tail = gain(self.tail_variance.flatten()[None]).unflatten(1, (len(self.basis_x), -1))
        return (tail.sum(-1) + gain(self.dense_variance[None]) @ self.channel_share.T) / tail.shape[-1]

    def colour(self, white: Tensor, sigma: float = 0.0) -> Tensor:
        """White noise as a draw from `N(0, T' (lam + sigma^2) T)`."""
        return self.filter(white, lambda variance: (variance + sigma**2).sqrt())


def to_modes(x: Tensor, basis_x: Tensor, basis_y: Tensor) -> Tensor:
    """`basis_x' x basis_y` for each channel of `x (B, C, X, Y)`."""
    channels = zip(x.unbind(1), basis_x, basis_y, strict=True)
    return torch.stack([torch.bmm(left.T.expand(len(x), -1, -1), field @ right) for field, left, right in channels], 1)
