"""Kriging's draws, moved by the network that has learned what kriging leaves."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, cast

import torch

from pgd.geostat.kriging import MATCHED_DRAWS
from pgd.geostat.residual.denoiser import Kriged
from pgd.inference import Batch, Case, Ensemble, Method, Prior
from pgd.numerics import CaseNoise


@dataclass(kw_only=True)
class WithResidual(Method):
    """The draws of `base` must have the mean and variance of a Gaussian posterior."""

    base: Method

    @property
    def name(self) -> str:
        return f"{self.base.name}+residual"

    @torch.no_grad()
    def sample(self, prior: Prior, batch: Batch, noise: CaseNoise) -> Ensemble:
        denoiser, count = cast(Any, prior.background).residual, len(batch.cases)
        base = replace(self.base, draws=max(self.draws, MATCHED_DRAWS))
        ensemble = base.sample(prior, batch, CaseNoise(noise.generators, base.draws, 1, noise.antithetic))
        draws, varying = ensemble.draws.unflatten(0, (count, -1)), prior.fit.varying
        for case, fields in zip(batch.cases, draws, strict=True):
            std, mean = torch.std_mean(values := fields[None, :, varying], 1)
            errors = (values - mean) / std.clamp(min=1e-12)
            fields[:, varying] = denoiser(errors, Kriged(mean, std, mean.new_tensor([case.factor])))[0]
        return Ensemble(draws[:, : self.draws].flatten(0, 1), denoiser_calls=count)

    def batch_key(self, case: Case) -> Hashable:
        return type(self.base), self.base.batch_key(case)

    def memory(self, prior: Prior, cases: int, readings: int) -> float:
        return self.base.memory(prior, cases, readings)
