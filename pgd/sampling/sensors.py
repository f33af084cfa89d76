"""The observation operator `H`: bilinear readings of chosen channels at chosen points."""

import torch
from torch import Tensor


class Sensors:
    """`channel (M,)` in rising order, `position (M, 2)` in node indices, and `noise (M,)` standard deviations."""

    def __init__(self, channel: Tensor, position: Tensor, noise: Tensor, shape: tuple[int, int, int]) -> None:
        self.channel, self.position, self.noise, self.shape = channel, position, noise.double(), shape
        lower = position.floor()
        fraction = (position - lower)[..., None]
        sizes = torch.tensor(shape[1:], device=position.device)[:, None]
        # The two neighbours on each axis, `(M, axis, 2)`. On a wall, the one that wraps round has no weight.
        self.neighbours = (lower.long()[..., None] + torch.arange(2, device=position.device)) % sizes
        self.shares = torch.cat([1 - fraction, fraction], -1)
        rows = channel[:, None] * shape[1] + self.neighbours[:, 0]
        self._nodes = (rows[:, :, None] * shape[2] + self.neighbours[:, 1, None]).flatten(1)
        self._weights = (self.shares[:, 0, :, None] * self.shares[:, 1, None]).flatten(1)
        if not fraction.any():
            self._nodes, self._weights = self._nodes[:, :1], self._weights[:, :1]
        channels, counts = channel.unique_consecutive(return_counts=True)
        ends = counts.cumsum(0).tolist()
        self.blocks = {
            c: slice(end - n, end) for c, n, end in zip(channels.tolist(), counts.tolist(), ends, strict=True)
        }

    def __len__(self) -> int:
        return len(self.channel)

    def read(self, x: Tensor) -> Tensor:
        """`H x`: `(B, C, X, Y)` to `(B, M)`."""
        return (x.flatten(1)[:, self._nodes] * self._weights.to(x.dtype)).sum(-1)

    def spread(self, values: Tensor) -> Tensor:
        """`H' values`: `(B, M)` to `(B, C, X, Y)`."""
        field = values.new_zeros(len(values), *self.shape)
        weighted = values[..., None] * self._weights.to(values.dtype)
        field.flatten(1).index_add_(1, self._nodes.flatten(), weighted.flatten(1))
        return field

    def read_basis(self, basis: Tensor, axis: int, block: slice) -> Tensor:
        """The columns of a one-dimensional `basis (N, N)` at a block's sensors: `(m, N)`."""
        return (basis[self.neighbours[block, axis]] * self.shares[block, axis, :, None].to(basis.dtype)).sum(1)
