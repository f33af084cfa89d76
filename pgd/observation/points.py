"""The observation operator `H`: bilinear readings of chosen channels at chosen points."""

import torch
from torch import Tensor


class Sensors:
    """`channel (M,)` in rising order, `position (M, 2)` in node indices, and `noise (M,)` standard deviations.

    Each reads up to four flat `nodes` with `weights`. Beside a mask only the nodes `inside` count; the weights are
    then no longer `separable` into one for each axis.
    """

    def __init__(
        self,
        channel: Tensor,
        position: Tensor,
        noise: Tensor,
        shape: tuple[int, int, int],
        inside: Tensor | None = None,
    ) -> None:
        self.channel, self.position, self.noise, self.shape = channel, position, noise.double(), shape
        lower = position.floor()
        fraction = (position - lower)[..., None]
        sizes = torch.tensor(shape[1:], device=position.device)[:, None]
        # The two neighbours on each axis, `(M, axis, 2)`. On a wall, the one that wraps round has no weight.
        self.neighbours = (lower.long()[..., None] + torch.arange(2, device=position.device)) % sizes
        self.shares = torch.cat([1 - fraction, fraction], -1)
        rows = channel[:, None] * shape[1] + self.neighbours[:, 0]
        self.nodes = (rows[:, :, None] * shape[2] + self.neighbours[:, 1, None]).flatten(1)
        self.weights = (self.shares[:, 0, :, None] * self.shares[:, 1, None]).flatten(1)
        if not fraction.any():
            self.nodes, self.weights = self.nodes[:, :1], self.weights[:, :1]
        self.separable = inside is None or bool((inside.flatten()[self.nodes] | (self.weights == 0)).all())
        if inside is not None and not self.separable:
            kept = self.weights * inside.flatten()[self.nodes]
            self.weights = kept / kept.sum(1, keepdim=True).clamp(min=1e-12)
        channels, counts = channel.unique_consecutive(return_counts=True)
        ends = counts.cumsum(0).tolist()
        self.blocks = {
            c: slice(end - n, end) for c, n, end in zip(channels.tolist(), counts.tolist(), ends, strict=True)
        }

    def __len__(self) -> int:
        return len(self.channel)

    def at_same_places(self, other: "Sensors") -> bool:
        same_device = self.nodes.device == other.nodes.device
        return same_device and torch.equal(self.channel, other.channel) and torch.equal(self.position, other.position)

    def read(self, x: Tensor) -> Tensor:
        """`H x`: `(B, C, X, Y)` to `(B, M)`."""
        return (x.flatten(1)[:, self.nodes] * self.weights.to(x.dtype)).sum(-1)

    def spread(self, values: Tensor) -> Tensor:
        """`H' values`: `(B, M)` to `(B, C, X, Y)`."""
        field = values.new_zeros(len(values), *self.shape)
        weighted = values[..., None] * self.weights.to(values.dtype)
        field.flatten(1).index_add_(1, self.nodes.flatten(), weighted.flatten(1))
        return field

    def read_basis(self, basis: Tensor, axis: int, block: slice) -> Tensor:
        """The columns of a one-dimensional `basis (N, N)` at a block's sensors: `(m, N)`."""
        return (basis[self.neighbours[block, axis]] * self.shares[block, axis, :, None].to(basis.dtype)).sum(1)
