"""Kriging's draws, moved by the network that has learned what kriging leaves."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, cast

import torch

from pgd.geostat.residual.denoiser import Kriged
from pgd.inference import Batch, Case, Ensemble, Method, Prior
from pgd.inference.moments import normal_quantiles
from pgd.numerics import CaseNoise


@dataclass(kw_only=True)
class WithResidual(Method):
    """`base` must give the mean and variance of a Gaussian posterior. The network keeps the order of the values at
    each node, so it takes that Gaussian's quantiles to the new ones.
    """

    base: Method

    @property
    def name(self) -> str:
        return f"{self.base.name}+residual"

    @torch.no_grad()
    def sample(self, prior: Prior, batch: Batch, noise: CaseNoise) -> Ensemble:
        denoiser, count = cast(Any, prior.background).residual, len(batch.cases)
        base, varying = replace(self.base, draws=self.draws).sample(prior, batch, noise), prior.fit.varying
        assert base.mean is not None and base.variance is not None
        stds = base.variance.sqrt()
        rows = torch.cat([base.draws.unflatten(0, (count, -1)), normal_quantiles(base.mean, stds).transpose(0, 1)], 1)
        for case, fields, mean, std in zip(batch.cases, rows, base.mean[:, varying], stds[:, varying], strict=True):
            errors = (fields[None, :, varying] - mean) / std.clamp(min=1e-12)
            fields[:, varying] = denoiser(errors, Kriged(mean[None], std[None], mean.new_tensor([case.factor])))[0]
        draws, quantiles = rows.tensor_split([self.draws], 1)
        return Ensemble(draws.flatten(0, 1), denoiser_calls=count, quantiles=quantiles)

    def batch_key(self, case: Case) -> Hashable:
        return type(self.base), self.base.batch_key(case)

    def memory(self, prior: Prior, cases: int, readings: int) -> float:
        return self.base.memory(prior, cases, readings)
