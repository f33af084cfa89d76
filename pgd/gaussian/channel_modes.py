"""One channel's share of `H C H'`, from the covariance's modes at that channel's sensors."""

from functools import cached_property

import torch
from torch import Tensor

from pgd.gaussian.spectral import SpectralCovariance, posterior_variance
from pgd.observation.points import Sensors


class ChannelModes:
    """`modes (m, k)` are the channel's dense modes at its `rows` of the sensors, and `vectors (k, K)` rotates them."""

    def __init__(self, covariance: SpectralCovariance, sensors: Sensors, channel: int) -> None:
        self.covariance, self.sensors, self.channel, self.rows = covariance, sensors, channel, sensors.blocks[channel]
        _, nx, ny = sensors.shape
        along_x = sensors.read_basis(covariance.basis_x[channel].double(), 0, self.rows)
        along_y = sensors.read_basis(covariance.basis_y[channel].double(), 1, self.rows)
        own = covariance.dense_index // (nx * ny) == channel
        index = covariance.dense_index[own] % (nx * ny)
        self.modes = along_x[:, index // ny] * along_y[:, index % ny]
        self.vectors = covariance.dense_vectors[own].double()
        # The diagonal modes are well conditioned among themselves, so float32 is enough for them.
        self._along_x, self._along_y = along_x.float(), along_y.float()

    def coupling(self, other: "ChannelModes", sigma: float) -> Tensor:
        """The covariance of this channel's dense modes with the other's."""
        return (self.vectors * posterior_variance(sigma)(self.covariance.dense_variance.double())) @ other.vectors.T

    def block(self, sigma: float) -> Tensor:
        """`H C H'` among this channel's sensors, `(m, m)`."""
        return (self.modes @ self.coupling(self, sigma) @ self.modes.T).add_(self._tail(sigma))

    def _tail(self, sigma: float) -> Tensor:
        """The diagonal modes' part: its upper triangle, one grid row of sensors at a time, and the mirror image."""
        variance = posterior_variance(sigma)(self.covariance.tail_variance[self.channel])
        tail = variance.new_zeros(len(self.modes), len(self.modes))
        for row_x, first, members, members_y in self._grid_rows:
            across = ((self._along_x[first:] * row_x) @ variance).mul_(self._along_y[first:])
            tail[:, first:].index_add_(0, members, members_y @ across.T)
        return torch.triu(tail) + torch.triu(tail, 1).T

    @cached_property
    def _grid_rows(self) -> list[tuple[Tensor, int, Tensor, Tensor]]:
        """For each grid row with sensors: its x modes, the first sensor, all of them, and their weighted y modes."""
        neighbours, shares = self.sensors.neighbours[self.rows, 0], self.sensors.shares[self.rows, 0].float()
        found = []
        for row in neighbours[shares > 0].unique().tolist():
            members, side = ((neighbours == row) & (shares > 0)).nonzero(as_tuple=True)
            members_y = self._along_y[members] * shares[members, side, None]
            found.append((self.covariance.basis_x[self.channel, row], int(members[0]), members, members_y))
        return found
