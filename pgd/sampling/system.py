"""The covariance of the readings at a noise level, `K = H C H' + R`, and solves with it, in float64.

`C = T' (lam s^2 / (lam + s^2)) T`, and `R` is the sensors' noise plus a nugget.
"""

import copy
import math
from functools import cached_property

import torch
from torch import Tensor

from pgd.errors import DivergenceError
from pgd.sampling.krylov import Operator, conjugate_gradients
from pgd.sampling.sensors import Sensors
from pgd.spectral import Gain, SpectralCovariance, posterior_variance

DIRECT_LIMIT = 4200
"""Up to this many readings `K` is factored; above it, solves are iterative and `K` is never formed."""
CACHE_BYTES = 1 << 28
VARIANCE_FLOOR = 1e-12


class SensorSystem:
    """`nugget` is a share of each channel's mean variance. One system serves all cases with the same sensors."""

    def __init__(self, covariance: SpectralCovariance, sensors: Sensors, nugget: float = 1e-5) -> None:
        self.covariance, self.sensors, self.nugget = covariance, sensors, nugget
        self._factors: dict[float, Operator] = {}
        self._whiteners: dict[float, Tensor] = {}
        _, nx, ny = sensors.shape
        self._bases, self._modes, self._vectors = {}, {}, {}
        for channel, block in sensors.blocks.items():
            along_x = sensors.read_basis(covariance.basis_x[channel].double(), 0, block)
            along_y = sensors.read_basis(covariance.basis_y[channel].double(), 1, block)
            own = covariance.dense_index // (nx * ny) == channel
            index = covariance.dense_index[own] % (nx * ny)
            self._bases[channel] = along_x.float(), along_y.float()
            self._modes[channel] = along_x[:, index // ny] * along_y[:, index % ny]
            self._vectors[channel] = covariance.dense_vectors[own].double()

    @cached_property
    def exact_covariance(self) -> SpectralCovariance:
        return copy.deepcopy(self.covariance).double()

    def noise_variance(self, sigma: float) -> Tensor:
        """The diagonal of `R`."""
        variance = self.covariance.mean_variance(posterior_variance(sigma))[0].double()
        return self.sensors.noise**2 + self.nugget * variance[self.sensors.channel] + VARIANCE_FLOOR

    def matrix(self, sigma: float) -> Tensor:
        """`K`, `(M, M)`."""
        gain, blocks = posterior_variance(sigma), self.sensors.blocks
        dense = gain(self.covariance.dense_variance.double())
        matrix = self.noise_variance(sigma).diag()
        for channel, rows in blocks.items():
            matrix[rows, rows] += self._tail(channel, gain)
            scaled = self._vectors[channel] * dense
            for other, columns in blocks.items():
                if other <= channel:
                    coupling = self._modes[channel] @ (scaled @ self._vectors[other].T)
                    matrix[rows, columns] += coupling @ self._modes[other].T
                if other < channel:
                    matrix[columns, rows] = matrix[rows, columns].T
        return matrix

    def solve(self, misfit: Tensor, sigma: float) -> Tensor:
        """`K^-1 misfit`, for each row of `misfit (B, M)`."""
        rough = self.rough_inverse(sigma)
        if len(self.sensors) <= DIRECT_LIMIT:
            return rough(misfit)
        noise = self.noise_variance(sigma)
        # A sampler corrects an unfinished solve at its next level; the prior itself is solved only once.
        return conjugate_gradients(
            lambda weights: self.sensors.read(self.lift(weights, sigma, exact=True)) + noise * weights,
            rough,
            misfit,
            *((400, 1e-4) if math.isinf(sigma) else (12, 3e-2)),
        )

    def rough_inverse(self, sigma: float) -> Operator:
        """`K^-1` itself up to `DIRECT_LIMIT` readings, and a preconditioner above."""
        if sigma not in self._factors:
            direct = len(self.sensors) <= DIRECT_LIMIT
            size = len(self.sensors) if direct else len(self.covariance.dense_index)
            if len(self._factors) > max(1, CACHE_BYTES // (8 * size**2)):
                self._factors.popitem()  # levels recur in order, so the earliest are the ones worth keeping
            self._factors[sigma] = _inverse(self.matrix(sigma)) if direct else self._white_tail_inverse(sigma)
        return self._factors[sigma]

    def lift(self, weights: Tensor, sigma: float, exact: bool = False) -> Tensor:
        """`C H' weights`: `(B, M)` to `(B, C, X, Y)`, in float32 unless `exact`."""
        covariance = self.exact_covariance if exact else self.covariance
        return covariance.filter(self.sensors.spread(weights.to(covariance.basis_x.dtype)), posterior_variance(sigma))

    def whitener(self, power: float) -> Tensor:
        """The prior's `K^-power`, scaled to leave the variance of a typical misfit as it is."""
        if power not in self._whiteners:
            values, vectors = torch.linalg.eigh(self.matrix(math.inf))
            gains = values.clamp(min=VARIANCE_FLOOR) ** -power
            gains *= (values.sum() / (values * gains**2).sum()).sqrt()
            self._whiteners[power] = ((vectors * gains) @ vectors.T).float()
        return self._whiteners[power]

    def _tail(self, channel: int, gain: Gain) -> Tensor:
        """The diagonal modes' part of one channel's block, one grid row of sensors at a time.

        These modes are well conditioned among themselves, so float32 is enough.
        """
        along_x, along_y = self._bases[channel]
        basis, variance = self.covariance.basis_x[channel], gain(self.covariance.tail_variance[channel])
        block = self.sensors.blocks[channel]
        neighbours, shares = self.sensors.neighbours[block, 0], self.sensors.shares[block, 0].float()
        tail = along_x.new_zeros(len(along_x), len(along_x))
        for row in neighbours[shares > 0].unique().tolist():
            members, side = ((neighbours == row) & (shares > 0)).nonzero(as_tuple=True)
            across = (along_x @ (basis[row, :, None] * variance)).mul_(along_y)
            tail.index_add_(0, members, (along_y[members] * shares[members, side, None]) @ across.T)
        return tail

    def _white_tail_inverse(self, sigma: float) -> Operator:
        """Woodbury's inverse of `K`, with the diagonal modes replaced by white noise of their mean variance."""
        gain, blocks = posterior_variance(sigma), self.sensors.blocks
        tail = gain(self.covariance.tail_variance).mean((1, 2)).double()
        precision = 1 / (self.noise_variance(sigma) + tail[self.sensors.channel])
        root = gain(self.covariance.dense_variance.double()).sqrt()
        core = torch.eye(len(root)).to(root)
        for channel, rows in blocks.items():
            modes, vectors = self._modes[channel], self._vectors[channel] * root
            core += vectors.T @ ((modes.T * precision[rows]) @ modes) @ vectors
        core_inverse = _inverse(core)
        modes_of, vectors_of = self._modes, self._vectors

        def apply(misfit: Tensor) -> Tensor:
            weighted = misfit * precision
            projected = sum(weighted[:, rows] @ modes_of[c] @ vectors_of[c] for c, rows in blocks.items())
            solved = root * core_inverse(root * projected)
            return weighted - precision * torch.cat([solved @ vectors_of[c].T @ modes_of[c].T for c in blocks], 1)

        return apply


def _inverse(matrix: Tensor) -> Operator:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed:
        raise DivergenceError(
            "The readings' covariance is singular. Raise --nugget, or give the readings a noise level."
        )
    return lambda rows: (
        torch.linalg.solve_triangular(
            factor.T, torch.linalg.solve_triangular(factor, rows.T, upper=False), upper=True
        ).T
    )
