"""Direct draws under an archive's covariance."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, cast

import torch
from torch import Tensor

from pgd.gaussian import Conditioned, Covariance, condition
from pgd.geostat.covariance.fronts import find_fronts
from pgd.geostat.reach import std_scale
from pgd.inference import Batch, Case, Ensemble, Method, Prior
from pgd.numerics import CaseNoise, generator

if TYPE_CHECKING:
    from pgd.geostat.archive import Archive

POOL = 64  # prior draws that cases share; fewer on a large domain, but never fewer than a case takes
POOL_VALUES = 2**20  # bounds the time to make them
LEAST_POOL = 16  # the variance of so few is a third off at a node, which costs the draws 1 % in CRPS


class Map(NamedTuple):
    """A case's posterior before its variance factor: `mean` and `variance (C, ...)`, and independent `scatter`s."""

    case: Case
    mean: Tensor
    variance: Tensor
    scatter: Tensor


@dataclass(kw_only=True)
class Kriging(Method):
    """The covariance is the archive's, times each case's `factor`.

    The posterior's exact mean and variance go beside the draws. Here a map comes from its own readings. A kind that
    adds those of other times, as far as its `history` allows, overrides `maps`.
    """

    name = "direct"
    history: str = "both"

    def sample(self, prior: Prior, batch: Batch, noise: CaseNoise) -> Ensemble:
        parts, noise = [], CaseNoise(noise.generators, self.independent)
        for case, mean, variance, scatter in self.maps(prior, cast("Archive", prior.background), batch, noise):
            if self.antithetic:
                scatter = torch.stack([scatter, -scatter], 1).flatten(0, 1)[: self.draws]
            scale = std_scale(prior, case)
            parts.append((mean + scatter * scale, mean[None], (variance * scale**2)[None]))
        draws, means, variances = map(torch.cat, zip(*parts, strict=True))
        return Ensemble(draws, mean=means, variance=variances)

    def maps(self, prior: Prior, archive: "Archive", batch: Batch, noise: CaseNoise) -> Iterator[Map]:
        covariance = archive.gaussian(batch.cases[0]).covariance
        means = torch.stack([archive.gaussian(case).mean for case in batch.cases])
        observation = replace(batch.observation, noise=batch.observation.noise / batch.cases[0].factor ** 0.5)
        posterior = condition(covariance, observation, self.jitter)
        draws = self._pooled(prior, covariance, batch, noise)
        anomalies = batch.values - observation.read(means)
        fronts = find_fronts(posterior, anomalies, [case.factor for case in batch.cases])
        shared = None if all(fronts) else kriged(posterior, anomalies, draws, noise)
        for index, (case, own) in enumerate(zip(batch.cases, fronts, strict=True)):
            if own:
                # With a generator, and factors, of its own, as neither may depend on the other cases.
                alone = CaseNoise([generator(batch.seed, case.key, 2)], noise.draws)
                given = condition(own, replace(observation, memo={}, posteriors={}), self.jitter)
                own_draws = draws.unflatten(0, (len(means), -1))[index] + own.detail(alone)
                (shift,), variance, (scatter,) = kriged(given, anomalies[index, None], own_draws, alone)
            elif shared:
                shift, variance, scatter = shared[0][index], shared[1], shared[2][index]
            yield Map(case, means[index] + shift, variance, scatter)

    @property
    def independent(self) -> int:
        """How many of the draws are independent. Each of the others mirrors one of those."""
        return (self.draws + 1) // 2 if self.antithetic else self.draws

    def batch_key(self, case: Case) -> Hashable:
        return case.factor if case.used.sigma.any() else None

    def _pooled(self, prior: Prior, covariance: Covariance, batch: Batch, noise: CaseNoise) -> Tensor:
        """An archive's prior draws are costly and not quite Gaussian, so each case mixes its own from a shared pool."""
        size = max(min(POOL, POOL_VALUES // prior.fit.mean.numel()), self.draws, LEAST_POOL)
        source = CaseNoise([generator(batch.seed, 0, 0)], size)
        pool = prior.remember("pool", lambda: covariance.draws(source), (covariance, source.draws))
        mixing = noise.normal(pool.flatten(1).T[:1])
        return torch.tensordot(mixing / mixing.norm(dim=1, keepdim=True), pool, 1)


def kriged(posterior: Conditioned, anomalies: Tensor, draws: Tensor, noise: CaseNoise) -> tuple[Tensor, Tensor, Tensor]:
    """For each case's `anomalies (case, M)` and its `draws` of the prior: the posterior's mean `(case, C, ...)`, its
    variance, and the scatter about the mean, `(case, draw, C, ...)`.
    """
    count, errors = len(anomalies), noise.normal(anomalies) * posterior.noise_variance.sqrt()
    shifts, variance = posterior.moments(torch.cat([anomalies, -posterior.observation.read(draws) - errors]))
    return shifts[:count].float(), variance, (draws + shifts[count:].float()).unflatten(0, (count, -1))
