"""Endless examples of what kriging leaves: an archive's cases, read at random nodes and kriged."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgd.gaussian import Covariance
from pgd.gaussian.propagation import Tile, propagate
from pgd.numerics.randomness import CaseNoise
from pgd.observation import Readings
from pgd.prior.file import Prior
from pgd.prior.parts.residual import LARGEST, LEAST_STD, Kriged
from pgd.prior.warp import Warp

ITERATIONS, FRESH_DRAWS = 4, 16
"""Of expectation propagation, whose CRPS is then within 0.3 % of its last; and for each set of sensors."""
AT_A_LIMIT = 1e-5


class Examples(NamedTuple):
    """The standardised `residual (B, C, X, Y)`, and draws of what kriging takes it for, `noise (B, draw, C, X, Y)`."""

    kriged: Kriged
    residual: Tensor
    noise: Tensor


@dataclass
class Fold:
    """Normalised `cases (N, C, X, Y)`, their prior `means`, and a `covariance` that was fitted without them."""

    prior: Prior
    warps: dict[int, Warp]
    covariance: Covariance
    cases: Tensor
    means: Tensor

    def examples(
        self,
        which: Tensor,
        values: Tensor,
        draws: int,
        source: torch.Generator,
        noise: float = 0.0,
        scaled: bool = True,
    ) -> Examples:
        """Some cases, read with `noise` at the flat `values`. Each has its own variance factor if `scaled`."""
        prior, cases, means = self.prior, self.cases[which], self.means[which]
        channel, node = values // prior.grid.nodes, values % prior.grid.nodes
        sites = Readings(channel.numpy(), prior.grid.positions()[node].numpy(), *np.zeros((2, len(node))))
        observation = prior.fit.observe([sites], prior.grid)
        columns = torch.zeros(cases[0].numel(), len(values))
        for index, rows in self.covariance.columns(observation):
            columns[index] = rows.float()

        readings = cases.flatten(1)[:, values] + noise * torch.randn(len(cases), len(values), generator=source)
        tile = self._tile(self.covariance.matrix(observation), readings, means.flatten(1)[:, values], values, noise)
        factor = propagate([tile], scaled, ITERATIONS)
        variance = tile.noise_variance(factor) / factor[:, None]
        gain = torch.cholesky_inverse(torch.linalg.cholesky(tile.matrix + variance.diag_embed())).float()
        gain, factor = gain @ columns.T, factor.float()  # (case, reading, value)
        mean = means + (tile.values.float()[:, None] @ gain).view_as(cases)
        std = (self.covariance.diagonal().flatten() - (gain * columns.T).sum(1)).clamp(min=0).sqrt().view_as(cases)

        fresh = self.covariance.draws(CaseNoise([source], FRESH_DRAWS)).flatten(1)
        mixing = torch.randn(len(cases), draws, FRESH_DRAWS, generator=source)
        scatter = mixing / mixing.norm(dim=2, keepdim=True) @ fresh
        errors = variance.sqrt().float()[:, None] * torch.randn(len(cases), draws, len(values), generator=source)
        scatter = (scatter - (scatter[..., values] + errors) @ gain).unflatten(2, cases.shape[1:])
        scatter /= std[:, None].clamp(min=LEAST_STD / 4)
        std = std * factor.sqrt().view(-1, 1, 1, 1) * prior.fit.varying
        residual = torch.where(std > LEAST_STD, (cases - mean) / std, scatter[:, -1])
        return Examples(Kriged(mean, std, factor), residual.clamp(-LARGEST, LARGEST), scatter)

    @cached_property
    def units(self) -> Tensor:
        """Each field's standard deviation in its own units, `(C, 1, 1)`."""
        return self.in_units(self.cases).var(0).mean((1, 2), keepdim=True).sqrt().clamp(min=1e-30)

    def in_units(self, x: Tensor) -> Tensor:
        """`(..., C, X, Y)` from normalised."""
        fields = self.prior.fit.physical(x).unbind(-3)
        return torch.stack([self.warps[at].inverse(z) if at in self.warps else z for at, z in enumerate(fields)], -3)

    def _tile(self, matrix: Tensor, readings: Tensor, means: Tensor, values: Tensor, noise: float) -> Tile:
        fit, channel = self.prior.fit, values // self.prior.grid.nodes
        limits = warped_limits(self.warps, len(fit.scale))[channel].T
        low, high = ((limits - fit.mean.flatten()[values]) / fit.scale[channel]).double()
        below, above = readings <= low + AT_A_LIMIT, readings >= high - AT_A_LIMIT
        vague, anomalies = below | above, readings.double().clamp(low, high) - means
        starts, ends = anomalies.masked_fill(below, -math.inf), anomalies.masked_fill(above, math.inf)
        starts, ends, variance = starts[vague, None], ends[vague, None], vague * (matrix.diagonal() / 4 + 1e-6)
        nugget = torch.full_like(variance, noise**2)
        return Tile(matrix, anomalies, variance, nugget, vague, starts, ends, torch.zeros_like(starts))


def warped_limits(warps: dict[int, Warp], channels: int) -> Tensor:
    """`(C, 2)`."""
    return torch.tensor([warps[at].limits if at in warps else (-math.inf, math.inf) for at in range(channels)])
