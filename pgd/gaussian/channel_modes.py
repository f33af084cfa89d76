"""One channel's share of a spectral covariance's `H C H'`, from its modes at that channel's readings."""

from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pgd.observation import Observation


class ChannelModes:
    """`readings (m, k)` are those of the channel's dense modes, whose flat `index (k,)` is into `basis_x x basis_y`.

    `vectors (k, K)` is their part of the rotation that all channels' dense modes share.
    """

    def __init__(
        self, basis_x: Tensor, basis_y: Tensor, index: Tensor, vectors: Tensor, observation: Observation
    ) -> None:
        self.bases, self.axes, ny = (basis_x, basis_y), observation.axes, len(basis_y)
        self.vectors = vectors
        along_x, along_y = basis_x.double()[:, index // ny], basis_y.double()[:, index % ny]
        self.readings = along_x.new_zeros(len(observation), len(index))
        for nodes, weights in zip(observation.nodes.T % (len(basis_x) * ny), observation.weights.T, strict=True):
            self.readings.addcmul_(along_x[nodes // ny] * weights[:, None], along_y[nodes % ny])

    def dense(self, variance: Tensor) -> Tensor:
        """The part of the dense modes, whose `variance` after the rotation is `(K,)`, in the cheaper of two orders."""
        (m, k), modes = self.readings.shape, len(variance)
        if m * m * modes < k * k * modes + 1.5 * m * k * k + m * m * k:
            return _symmetric_product(self._rotated * variance, self._rotated)
        among_modes = _symmetric_product(self.vectors * variance, self.vectors)
        return _symmetric_product(self.readings @ among_modes, self.readings)

    def tail(self, variance: Tensor) -> Tensor:
        """The part of the diagonal modes, whose `variance` is `(X, Y)`, for bilinear readings.

        Its upper triangle is built one grid row of sensors at a time. The sum over the x modes is shared by all the
        sensors with the same x. These modes are well conditioned among themselves, so float32 is enough.
        """
        (distinct_x, _, along_y), tail = self._along, variance.new_zeros(len(self.readings), len(self.readings))
        for row_x, first, lowest, which_x, members, members_y in self._grid_rows:
            across = ((distinct_x[lowest:] * row_x) @ variance).index_select(0, which_x).mul_(along_y[first:])
            tail[:, first:].index_add_(0, members, members_y @ across.T)
        return torch.triu(tail) + torch.triu(tail, 1).T

    @cached_property
    def _rotated(self) -> Tensor:
        return self.readings @ self.vectors

    @cached_property
    def _along(self) -> tuple[Tensor, Tensor, Tensor]:
        """The x modes at each distinct x, `(u, X)`; which of those each reading has; and its y modes, `(m, Y)`."""
        assert self.axes
        nodes, shares = self.axes
        places, which = torch.cat([nodes[:, 0], shares[:, 0].double()], 1).unique(dim=0, return_inverse=True)
        along_x = (self.bases[0][places[:, :2].long()] * places[:, 2:, None].float()).sum(1)
        return along_x, which, (self.bases[1][nodes[:, 1]] * shares[:, 1, :, None].float()).sum(1)

    @cached_property
    def _grid_rows(self) -> list[tuple[Tensor, int, int, Tensor, Tensor, Tensor]]:
        """For each row of the grid that is read, its x modes, and the sensors that read it with their weighted y modes.

        The sensors from its `first` member on have the distinct values of x numbered `lowest + which_x`.
        """
        assert self.axes
        (_, which, along_y), neighbours, shares = self._along, self.axes[0][:, 0], self.axes[1][:, 0].float()
        rows, order = neighbours.where(shares > 0, -1).flatten().sort(stable=True)
        members = order // 2
        members_y, least = along_y[members] * shares.flatten()[order, None], which.flip(0).cummin(0).values.flip(0)
        table, grid_rows = torch.stack([rows, members, least[members]]).cpu().numpy(), []  # one wait for the device
        for start, stop in pairwise([*np.unique(table[0], return_index=True)[1], len(rows)]):
            (row, first, lowest), own = table[:, start].tolist(), slice(start, stop)
            if row >= 0:
                which_x = which[first:] - lowest
                grid_rows.append((self.bases[0][row], first, lowest, which_x, members[own], members_y[own]))
        return grid_rows


def _symmetric_product(left: Tensor, right: Tensor, strips: int = 3) -> Tensor:
    """`left right'` where that is symmetric, without most of the products below its diagonal."""
    product, height = left.new_empty(len(left), len(left)), max(64, -(-len(left) // strips))
    for start in range(0, len(left), height):
        strip = left[start : start + height] @ right[start:].T
        product[start:, start : start + height], product[start : start + height, start:] = strip.T, strip
    return product
