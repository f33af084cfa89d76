"""Direct draws under an archive's covariance."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pgd.gaussian import Conditioned, Covariance, condition
from pgd.geostat.reach import std_scale
from pgd.inference.batch import Batch
from pgd.inference.cases import Case
from pgd.inference.direct import Direct
from pgd.inference.file import Prior
from pgd.inference.method import Ensemble
from pgd.numerics.randomness import CaseNoise, generator

POOL, POOL_VALUES, MATCHED_DRAWS = 64, 2**20, 4
"""The pool has so many draws, or fewer on a large domain, but never fewer than a case takes."""


@dataclass(kw_only=True)
class Kriging(Direct):
    """The covariance is the archive's, times each case's `factor`.

    The posterior's mean and variance are known exactly, and from `MATCHED_DRAWS` up the draws are shifted and scaled,
    node by node, to have them.
    """

    def sample(self, prior: Prior, batch: Batch, noise: CaseNoise) -> Ensemble:
        covariance = self.gaussian(prior, batch).covariance
        means = torch.stack([prior.gaussian(case).mean for case in batch.cases])
        observation = replace(batch.observation, noise=batch.observation.noise / batch.cases[0].factor ** 0.5)
        posterior, draws = (
            condition(covariance, observation, self.jitter),
            self._pooled(prior, covariance, batch, noise),
        )
        shifts, scatter = kriged(posterior, batch.values - observation.read(means), draws, noise)
        for case, rows in zip(batch.cases, scatter, strict=True):
            rows *= std_scale(prior, case)
        exact = self.draws >= MATCHED_DRAWS and (posterior.factored or posterior.local)
        return Ensemble(((means + shifts)[:, None] + scatter).flatten(0, 1), exact_moments=exact)

    def batch_key(self, case: Case) -> Hashable:
        return case.factor if case.used.sigma.any() else None

    def _pooled(self, prior: Prior, covariance: Covariance, batch: Batch, noise: CaseNoise) -> Tensor:
        """An archive's prior draws are costly and not quite Gaussian, so each case mixes its own from a shared pool."""
        size = max(min(POOL, POOL_VALUES // prior.fit.mean.numel()), self.draws, MATCHED_DRAWS**2)
        source = CaseNoise([generator(batch.seed, 0, 0)], size)
        pool = prior.remember("pool", lambda: covariance.draws(source), (covariance, source.draws))
        mixing = noise.normal(pool.flatten(1).T[:1])
        return torch.tensordot(mixing / mixing.norm(dim=1, keepdim=True), pool, 1)


def kriged(posterior: Conditioned, anomalies: Tensor, draws: Tensor, noise: CaseNoise) -> tuple[Tensor, Tensor]:
    """For each case's `anomalies (case, M)` and its `draws` of the prior: the posterior's mean `(case, C, ...)`, and
    the scatter about it, `(case, draw, C, ...)`.
    """
    count, errors = len(anomalies), noise.normal(anomalies) * posterior.noise_variance.sqrt()
    shifts, variance = posterior.moments(torch.cat([anomalies, -posterior.observation.read(draws) - errors]))
    scatter = (draws + shifts[count:].float()).unflatten(0, (count, -1))
    if noise.draws >= MATCHED_DRAWS and (posterior.factored or posterior.local):
        scatter = scatter - scatter.mean(1, keepdim=True)
        scatter *= (variance / scatter.var(1, keepdim=True).clamp(min=1e-20)).sqrt()
    return shifts[:count].float(), scatter
