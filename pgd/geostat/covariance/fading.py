"""An archive's covariance at several times, where each of its terms fades at a rate of its own."""

from dataclasses import replace

import torch
from torch import Tensor

from pgd.gaussian.kernel import Kernel, equal_pairs
from pgd.geostat.covariance.space_time import joined
from pgd.geostat.covariance.tapered import TaperedCovariance
from pgd.numerics import CaseNoise
from pgd.observation import Observation

STEP_LENGTH = 6.0  # spacings that one time apart counts for, in choosing a node's nearest readings


class Fading(Kernel):
    """Of fields that are stacked time by time, `(T C, ...)`.

    Term `l` of the `spatial` covariance is multiplied by `correlations[l, t, u]` between the times `t` and `u`. What is
    white at one time is independent from one to the next.
    """

    def __init__(self, spatial: TaperedCovariance, correlations: Tensor) -> None:
        self.spatial, self.correlations, self.size = spatial, correlations, len(spatial.values)
        times = torch.arange(correlations.shape[1], device=spatial.values.device)
        self.shape = (len(times) * spatial.shape[0], *spatial.shape[1:])
        self.values = (spatial.values + torch.Size(spatial.shape).numel() * times[:, None]).flatten()

    @property
    def wanted(self) -> Tensor:
        """The first time."""
        return self.spatial.positions

    def entries(self, rows: Tensor, columns: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        left, correlations = rows % self.size, self.correlations.to(dtype)
        of_rows, times = correlations[:, rows // self.size], torch.eye(correlations.shape[1]).to(correlations)
        of_columns = times[:, columns // self.size]
        right = left if rows is columns else columns % self.size
        block = self.spatial.shared(left, right, dtype, lambda down, over: of_rows[:, down] @ of_columns[:, over])
        down, over = equal_pairs(rows, columns)
        block[down, over] += self.spatial.nugget(left[down])
        return block

    def places(self, which: Tensor) -> Tensor:
        return torch.cat([self.spatial.places(which % self.size), STEP_LENGTH * (which[:, None] // self.size)], 1)

    def diagonal(self) -> Tensor:
        return torch.cat([self.spatial.diagonal()] * self.correlations.shape[1])

    def channel_variance(self) -> Tensor:
        return self.spatial.channel_variance().repeat(self.correlations.shape[1])

    def draws(self, noise: CaseNoise) -> Tensor:
        rows = [self._draws(noise.draws * noise.particles, source) for source in noise.generators]
        return self.as_fields(torch.cat(rows).flatten(1))

    def _draws(self, count: int, source: torch.Generator) -> Tensor:
        times, spatial = self.correlations.shape[1], self.spatial
        total = torch.randn(count, times, self.size, generator=source).to(spatial.modes)
        total *= spatial.nugget(slice(None)).sqrt()
        for term, root in enumerate(torch.linalg.cholesky(self.correlations).to(total)):
            total += root @ spatial.waves(count * times, source, term=term).view(count, times, -1)
        return total


def stacked(observations: list[Observation]) -> Observation:
    """One observation of fields that are stacked time by time, from one for each time."""
    (channels, *sizes), size = observations[0].shape, torch.Size(observations[0].shape).numel()
    whole, times = joined(observations, range(len(observations)))
    channel, nodes = whole.channel + channels * times.long(), whole.nodes + size * times.long()[:, None]
    return replace(whole, shape=(len(observations) * channels, *sizes), channel=channel, nodes=nodes)
