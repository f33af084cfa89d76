"""One channel's share of a spectral covariance's `H C H'`, from its modes at that channel's readings."""

from functools import cached_property

import torch
from torch import Tensor

from pgd.observation import Observation


class ChannelModes:
    """`readings (m, k)` are those of the channel's dense modes, whose flat `index (k,)` is into `basis_x x basis_y`."""

    def __init__(self, basis_x: Tensor, basis_y: Tensor, index: Tensor, observation: Observation) -> None:
        self.bases, self.axes, ny = (basis_x, basis_y), observation.axes, len(basis_y)
        along_x, along_y = basis_x.double()[:, index // ny], basis_y.double()[:, index % ny]
        self.readings = along_x.new_zeros(len(observation), len(index))
        for nodes, weights in zip(observation.nodes.T % (len(basis_x) * ny), observation.weights.T, strict=True):
            self.readings.addcmul_(along_x[nodes // ny] * weights[:, None], along_y[nodes % ny])

    def tail(self, variance: Tensor) -> Tensor:
        """The part of the diagonal modes, whose `variance` is `(X, Y)`, for bilinear readings.

        Its upper triangle is built one grid row of sensors at a time. These modes are well conditioned among
        themselves, so float32 is enough.
        """
        (along_x, along_y), tail = self._along, variance.new_zeros(len(self.readings), len(self.readings))
        for row_x, first, members, members_y in self._grid_rows:
            across = ((along_x[first:] * row_x) @ variance).mul_(along_y[first:])
            tail[:, first:].index_add_(0, members, members_y @ across.T)
        return torch.triu(tail) + torch.triu(tail, 1).T

    @cached_property
    def _along(self) -> list[Tensor]:
        """Each axis's modes at the readings, `(m, X)` and `(m, Y)`."""
        assert self.axes
        nodes, shares = self.axes
        return [(basis[nodes[:, at]] * shares[:, at, :, None].float()).sum(1) for at, basis in enumerate(self.bases)]

    @cached_property
    def _grid_rows(self) -> list[tuple[Tensor, int, Tensor, Tensor]]:
        """For each grid row with sensors: its x modes, the first sensor, all of them, and their weighted y modes."""
        assert self.axes
        neighbours, shares, found = self.axes[0][:, 0], self.axes[1][:, 0].float(), []
        for row in neighbours[shares > 0].unique().tolist():
            members, side = ((neighbours == row) & (shares > 0)).nonzero(as_tuple=True)
            members_y = self._along[1][members] * shares[members, side, None]
            found.append((self.bases[0][row], int(members[0]), members, members_y))
        return found
