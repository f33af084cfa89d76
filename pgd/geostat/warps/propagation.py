"""Gaussian stand-ins for readings whose likelihood is not Gaussian, by expectation propagation (Minka, 2001)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.numerics.truncated import truncated_normal

ITERATIONS, DAMPING = 8, 0.25
PRIOR_READINGS = 3
"""The belief that the variance factor is 1 counts for so many readings. On held-out rain, 1 is a little worse."""
FACTORS, JITTER, WEAKEST = (0.02, 50.0), 1e-6, 1e-2
"""The factor's range; the least variance; and the least precision of a stand-in, beside the other readings'."""
FURTHEST = 4.0
"""A stand-in moves the mean from no further off, in standard deviations, or it would look like a fault."""


@dataclass
class Tile:
    """`M` readings of a zero-mean Gaussian in `B` cases. Its covariance at them is `matrix` times each case's factor.

    Each reading sees the field plus noise of variance `nugget (B, M)`. Most give that sum, as their `values (B, M)`.
    The `m` that are `vague (B, M)` have instead a likelihood of it that is constant in each of `J` intervals: `low`,
    `high` and `log_heights` are `(m, J)`. Their `values`, and their further `variance (B, M)`, are the stand-ins.
    """

    matrix: Tensor
    values: Tensor
    variance: Tensor
    nugget: Tensor
    vague: Tensor
    low: Tensor
    high: Tensor
    log_heights: Tensor

    def noise_variance(self, factor: Tensor) -> Tensor:
        return self.variance + self.nugget + JITTER * factor[:, None] * (1 + self.matrix.diagonal())

    def left_out(self, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and variance of each reading given the others, and `K^-1 y`."""
        noise = self.noise_variance(factor)
        inverse = torch.cholesky_inverse(
            torch.linalg.cholesky(factor.view(-1, 1, 1) * self.matrix + noise.diag_embed())
        )
        weights, precision = (inverse @ self.values[..., None])[..., 0], inverse.diagonal(0, 1, 2)
        return self.values - weights / precision, (1 / precision - self.variance).clamp(min=JITTER**2), weights

    def refine(self, factor: Tensor) -> Tensor:
        """Each stand-in becomes the Gaussian reading that moves the mean and variance as its true likelihood does.

        Returns the evidence on the factor, `(2, B)`: the squared size of the field that the readings show, over the
        prior's, and how many values they fix. An exact reading fixes one, unless the field does not vary there.
        """
        mean, variance, weights = self.left_out(factor)
        fixed = (variance - self.nugget) / (variance + self.variance) * (self.matrix.diagonal() > 10 * JITTER)
        evidence = torch.stack([factor**2 * (weights @ self.matrix * weights).sum(1), fixed.sum(1)])

        mean, std = mean[self.vague], variance[self.vague].sqrt()
        log_mass, first, second = truncated_normal(
            *((end - mean[:, None]) / std[:, None] for end in (self.low, self.high))
        )
        shares = (log_mass + self.log_heights).softmax(1).nan_to_num()
        shift = (shares * first).sum(1)
        precision = (1 / ((shares * second).sum(1) - shift**2).clamp(min=JITTER) - 1).clamp(min=WEAKEST)
        precision = precision.maximum(shift.abs() / FURTHEST)
        value = mean + std * shift * (1 + 1 / precision)
        new, old = (1 - DAMPING) * precision / std**2, DAMPING / self.variance[self.vague]
        self.values[self.vague] = (new * value + old * self.values[self.vague]) / (new + old)
        self.variance[self.vague] = 1 / (new + old)
        return evidence


def propagate(tiles: list[Tile], scaled: bool = True, iterations: int = ITERATIONS) -> Tensor:
    """Changes the tiles' stand-ins. Returns each case's variance factor of highest likelihood if `scaled`, or ones."""
    factor = tiles[0].values.new_ones(len(tiles[0].values))
    for _ in range(iterations if any(tile.vague.any() or tile.nugget.any() for tile in tiles) else 1):
        size, fixed = torch.stack([tile.refine(factor) for tile in tiles]).sum(0)
        if scaled:
            factor = ((PRIOR_READINGS + size) / (PRIOR_READINGS + fixed)).clamp(*FACTORS)
    return factor
