"""The covariance of the readings at a noise level, `K = H C H' + R`, and solves with it, in float64.

`C = T' (lam s^2 / (lam + s^2)) T`, and `R` is the sensors' noise plus a nugget.
"""

import copy
import math
from functools import cached_property
from itertools import combinations

import torch
from torch import Tensor

from pgd.gaussian.channel_modes import ChannelModes
from pgd.gaussian.inverses import coupled_inverse, inverse
from pgd.gaussian.spectral import SpectralCovariance, posterior_variance
from pgd.numerics.krylov import Operator, conjugate_gradients
from pgd.observation.points import Sensors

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

    @cached_property
    def _channels(self) -> list[ChannelModes]:
        return [ChannelModes(self.covariance, self.sensors, channel) for channel in self.sensors.blocks]

    @cached_property
    def exact_covariance(self) -> SpectralCovariance:
        return copy.deepcopy(self.covariance).double()

    def noise_variance(self, sigma: float) -> Tensor:
        """The diagonal of `R`."""
        variance = self.covariance.mean_variance(posterior_variance(sigma))[0].double()
        return self.sensors.noise**2 + self.nugget * variance[self.sensors.channel] + VARIANCE_FLOOR

    def matrix(self, sigma: float) -> Tensor:
        """`K`, `(M, M)`."""
        if not self.sensors.separable:
            units = torch.eye(len(self.sensors)).to(self.sensors.noise).split(32)
            matrix = torch.cat([self.sensors.read(self.lift(rows, sigma, exact=True)) for rows in units])
            return matrix + self.noise_variance(sigma).diag()
        matrix = torch.block_diag(*self._own_blocks(sigma))
        for one, other in combinations(self._channels, 2):
            shared = one.modes @ one.coupling(other, sigma) @ other.modes.T
            matrix[one.rows, other.rows], matrix[other.rows, one.rows] = shared, shared.T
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
        )[0]

    def rough_inverse(self, sigma: float) -> Operator:
        """`K^-1` itself up to `DIRECT_LIMIT` readings, and a preconditioner above."""
        if sigma not in self._factors:
            direct = len(self.sensors) <= DIRECT_LIMIT
            size = len(self.sensors) if direct else len(self.covariance.dense_index)
            if len(self._factors) > max(1, CACHE_BYTES // (8 * size**2)):
                self._factors.popitem()  # levels recur in order, so the earliest are the ones worth keeping
            self._factors[sigma] = self._direct_inverse(sigma) if direct else self._white_tail_inverse(sigma)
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

    def _own_blocks(self, sigma: float) -> list[Tensor]:
        """The diagonal blocks of `K`, one for each channel."""
        noise = self.noise_variance(sigma)
        return [own.block(sigma) + noise[own.rows].diag() for own in self._channels]

    def _direct_inverse(self, sigma: float) -> Operator:
        """Channels meet only in their dense modes. Where those are few, each channel is factored on its own."""
        channels, modes = self._channels, [own.modes for own in self._channels]
        widths = [own.shape[1] for own in modes]
        if len(channels) == 1 or 2 * sum(widths) > len(self.sensors) or not self.sensors.separable:
            return inverse(self.matrix(sigma))
        coupling = modes[0].new_zeros(sum(widths), sum(widths))
        cells = [row.split(widths, 1) for row in coupling.split(widths)]
        for one, other in combinations(range(len(channels)), 2):
            cells[one][other].copy_(channels[one].coupling(channels[other], sigma))
        return coupled_inverse(self._own_blocks(sigma), modes, coupling + coupling.T)

    def _white_tail_inverse(self, sigma: float) -> Operator:
        """Woodbury's inverse of `K`, with the diagonal modes replaced by white noise of their mean variance."""
        gain, channels = posterior_variance(sigma), self._channels
        tail = gain(self.covariance.tail_variance).mean((1, 2)).double()
        precision = 1 / (self.noise_variance(sigma) + tail[self.sensors.channel])
        root = gain(self.covariance.dense_variance.double()).sqrt()
        core = torch.eye(len(root)).to(root)
        for own in channels:
            vectors = own.vectors * root
            core += vectors.T @ ((own.modes.T * precision[own.rows]) @ own.modes) @ vectors
        core_inverse = inverse(core)

        def apply(misfit: Tensor) -> Tensor:
            weighted = misfit * precision
            projected = sum(weighted[:, own.rows] @ own.modes @ own.vectors for own in channels)
            solved = root * core_inverse(root * projected)
            return weighted - precision * torch.cat([solved @ own.vectors.T @ own.modes.T for own in channels], 1)

        return apply
