"""The paper's method: particles follow the diffusion prior down its noise levels, steered and weighted by the data."""

from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from pgd.diffusion import SMC, Guidance, GuidedModel, Resampler, Target, Weighting, noise_levels
from pgd.diffusion.guidance.covariance import CovarianceGuidance
from pgd.diffusion.proposals import Bridge, Proposal
from pgd.inference.batch import Batch
from pgd.inference.limits import MAX_READINGS, MAX_WHITENED_READINGS
from pgd.inference.method import Ensemble, Method
from pgd.inference.network import Network
from pgd.inference.prior import Prior
from pgd.numerics import CaseNoise
from pgd.pdes.plateaus import sharpen

DIVERGED = 300  # times the largest normalised reading; sound states stay far below


@dataclass(kw_only=True)
class GuidedDiffusion(Method):
    """Each draw is one particle of its own population, after the noise `levels`, which end in zero."""

    name = "smc"
    proposal: Proposal = field(default_factory=Bridge)
    guidance: Guidance = field(default_factory=CovarianceGuidance)
    weighting: Weighting | None = None
    resampler: Resampler = field(default_factory=Resampler)
    levels: list[float] = field(default_factory=partial(noise_levels, 40, 300.0, 0.01))
    network: Network = field(default_factory=Network)
    plateaus: bool = False

    def sample(self, prior: Prior, batch: Batch, noise: CaseNoise) -> Ensemble:
        fit, guidance = batch.fit, self.guidance.towards(self.target(prior, batch))
        cases = noise.cases.to(fit.mean.device)
        model = GuidedModel(self.network.denoise(prior.denoiser), guidance, cases, self.network.chunk)
        limit = DIVERGED * max([1.0, *batch.values.abs().amax(0).tolist()])
        spiky = tuple(fit.two_valued) if guidance.leaves_spikes else ()
        loop = SMC(self.proposal, self.weighting, self.resampler, limit, spiky)
        start = fit.covariance.colour(noise.normal(fit.mean[None]), self.levels[0])
        progress = partial(batch.on_progress, len(batch.cases) / (len(self.levels) - 1))
        populations = loop.run(model, start, self.levels, noise, progress)
        return Ensemble(self._with_edges(prior, batch, populations.draw(noise), noise), populations.ess, model.calls)

    def target(self, prior: Prior, batch: Batch) -> Target:
        def residual(x: Tensor, cases: Tensor) -> Tensor:
            return batch.residual(x, cases) / prior.residual_scale

        problem, fit = batch.problem, batch.fit
        physics = residual if problem.has_residual else None, batch.solved if problem.has_solver else None
        inputs = len(problem.inputs)
        return Target(batch.observation, fit.covariance, self.levels, self.jitter, inputs, *physics, fit.local_std)

    def reading_limit(self) -> int:
        return MAX_WHITENED_READINGS if getattr(self.guidance, "whitening", 0) else MAX_READINGS

    def follows_readings(self) -> bool:
        return type(self.guidance) is not Guidance

    def memory(self, prior: Prior, cases: int, readings: int) -> float:
        return super().memory(prior, cases, readings) + self.network.memory(prior, cases * self.draws * self.particles)

    def _with_edges(self, prior: Prior, batch: Batch, x: Tensor, noise: CaseNoise) -> Tensor:
        """Initial states that are patches, and that no sensor reads, get their edges."""
        read = {batch.problem.fields[channel] for channel in batch.observation.blocks}
        plateaus = {name: levels for name, levels in prior.plateaus.items() if name not in read}
        if not (self.plateaus and plateaus and batch.solvable):
            return x
        cases, white = noise.cases.to(x.device)[:: self.particles], noise.normal(x)[:: self.particles]
        sharpened = [
            sharpen(batch.problem, batch.fit, batch.fields(rows), batch.parameters_of(case), plateaus, rough)
            for rows, case, rough in zip(*(part.split(self.draws) for part in (x, cases, white)), strict=True)
        ]
        return torch.cat([batch.state(fields) for fields in sharpened])
