"""Endless examples of what kriging leaves: an archive's cases, read at random nodes and kriged."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.gaussian.fit import GaussianFit
from pgd.geostat.residual.denoiser import Kriged
from pgd.geostat.warps.propagation import Tile, propagate
from pgd.geostat.warps.warp import Warp

PROBES = 1536  # random values on which sensors stand, so that an example's cost does not grow with the domain
TARGETS = 512  # the first of those are to be predicted
ITERATIONS = 4  # of expectation propagation; twice as many gain 0.3 % in CRPS


class Probes:
    """Some of the values that vary: `which` of those they are, and their flat `index` into the fields."""

    def __init__(self, fit: GaussianFit, warps: dict[int, Warp], source: torch.Generator) -> None:
        varying, self.warps = fit.varying.flatten().nonzero()[:, 0], warps
        self.which = torch.randperm(len(varying), generator=source)[:PROBES]
        self.index, channel = varying[self.which], varying // fit.mean[0].numel()
        mean, scale = fit.mean.flatten()[varying], fit.scale[channel]
        limits = [warps[at].limits if at in warps else (-math.inf, math.inf) for at in range(len(fit.scale))]
        self.all_limits = (torch.tensor(limits)[channel].T - mean) / scale
        centre = torch.stack([field[where].mean() for field, where in zip(fit.mean, fit.varying, strict=True)])
        self.all_levels = (mean - centre[channel]) / scale
        self.channel, self.mean, self.scale = channel[self.which], mean[self.which], scale[self.which]

    def in_units(self, x: Tensor) -> Tensor:
        """Normalised targets `(..., n)` in the fields' own units."""
        z = y = self.mean[:TARGETS] + self.scale[:TARGETS] * x
        for channel, warp in self.warps.items():
            here = self.channel[:TARGETS] == channel
            y = warp.inverse(z) if here.all() else torch.where(here, warp.inverse(z * here), y)
        return y

    def sensors(self, count: int, source: torch.Generator) -> Tensor:
        """Of several fields, some may not be read at all."""
        chances = torch.rand(int(self.channel.max()) + 1, generator=source) ** 4 + 1e-6
        return torch.multinomial(chances[self.channel], min(count, len(self.channel)), generator=source)


@dataclass
class Fold:
    """Normalised `cases (N, P)` at the probes, their prior `means`, and a `covariance (P, P)` fitted without them."""

    probes: Probes
    covariance: Tensor
    cases: Tensor
    means: Tensor

    def examples(
        self, which: Tensor, sensors: Tensor, noise: float = 0.0, scaled: bool = True
    ) -> tuple[Kriged, Tensor]:
        """Kriging at the targets, and the truth there, for some cases. Each has its own variance factor if `scaled`."""
        cases, means = self.cases[which], self.means[which]
        readings = cases[:, sensors] + (noise and noise * torch.randn(len(cases), len(sensors)))
        tile = self._tile(sensors, readings.double(), means[:, sensors], noise)
        factor = propagate([tile], scaled, ITERATIONS)
        root = torch.linalg.cholesky(tile.matrix + (tile.noise_variance(factor) / factor[:, None]).diag_embed())
        across = torch.cat([self.covariance[sensors, :TARGETS].expand(len(cases), -1, -1), tile.values[..., None]], 2)
        white = torch.linalg.solve_triangular(root, across, upper=False)
        mean = means[:, :TARGETS] + (white[..., -1:].mT @ white[..., :-1])[:, 0]
        variance = (self.covariance.diagonal()[:TARGETS] - white[..., :-1].square().sum(1)).clamp(min=0)
        return Kriged(mean.float(), (factor[:, None] * variance).sqrt().float(), factor.float()), cases[:, :TARGETS]

    def _tile(self, sensors: Tensor, readings: Tensor, means: Tensor, noise: float) -> Tile:
        matrix = self.covariance[sensors][:, sensors]
        low, high = self.probes.all_limits[:, self.probes.which[sensors]].double()
        below, above = readings <= low + 1e-5, readings >= high - 1e-5
        vague, anomalies = below | above, readings.clamp(low, high) - means
        starts, ends = anomalies.masked_fill(below, -math.inf), anomalies.masked_fill(above, math.inf)
        starts, ends, variance = starts[vague, None], ends[vague, None], vague * (matrix.diagonal() / 4 + 1e-6)
        nugget = torch.full_like(variance, noise**2)
        return Tile(matrix, anomalies, variance, nugget, vague, starts, ends, torch.zeros_like(starts))
