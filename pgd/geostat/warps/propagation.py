"""Gaussian stand-ins for readings whose likelihood is not Gaussian, by expectation propagation (Minka, 2001)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.numerics.truncated import truncated_normal

DAMPING = 0.25  # the share of the old stand-in that stays, as all are changed at once
PRIOR_READINGS = 3  # what the belief in a variance factor of 1 counts for; on held-out rain, 1 is a little worse
JITTER = 1e-6  # the least variance, which keeps the matrix invertible
WEAKEST = 1e-2  # the least precision of a stand-in, beside the other readings'
FURTHEST = 4.0  # standard deviations; a stand-in that moved the mean from further off would look like a fault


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
        noise = self.noise_variance(factor).diag_embed()
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(factor.view(-1, 1, 1) * self.matrix + noise))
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
        low, high = ((end - mean[:, None]) / std[:, None] for end in (self.low, self.high))
        log_mass, first, second = truncated_normal(low, high)
        shares = (log_mass + self.log_heights).softmax(1).nan_to_num()
        shift = (shares * first).sum(1)
        precision = (1 / ((shares * second).sum(1) - shift**2).clamp(min=JITTER) - 1).clamp(min=WEAKEST)
        precision = precision.maximum(shift.abs() / FURTHEST)
        value = mean + std * shift * (1 + 1 / precision)
        new, old = (1 - DAMPING) * precision / std**2, DAMPING / self.variance[self.vague]
        self.values[self.vague] = (new * value + old * self.values[self.vague]) / (new + old)
        self.variance[self.vague] = 1 / (new + old)
        return evidence


def propagate(tiles: list[Tile], scaled: bool = True, iterations: int = 8) -> Tensor:
    """Changes the tiles' stand-ins. Returns each case's variance factor of highest likelihood if `scaled`, or ones."""
    factor = tiles[0].values.new_ones(len(tiles[0].values))
    exact = not any(tile.vague.any() or tile.nugget.any() for tile in tiles)
    for _ in range(1 if exact else iterations):
        size, fixed = torch.stack([tile.refine(factor) for tile in tiles]).sum(0)
        if scaled:
            factor = ((PRIOR_READINGS + size) / (PRIOR_READINGS + fixed)).clamp(0.02, 50.0)
    return factor
