"""Guided diffusion through any simulator: a regression steers the particles, and their weights put right its errors."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from pgd.diffusion import SMC, Denoise, GuidedModel, Resampler, Weighting
from pgd.diffusion.guidance.regression import Regression, RegressionGuidance
from pgd.diffusion.proposals import GuidedEuler
from pgd.diffusion.resampling import effective_share
from pgd.inference.method import Ensemble
from pgd.inference.network import Network
from pgd.inference.prior import Prior
from pgd.inference.simulated.joint import Joint
from pgd.inference.simulated.method import Simulated
from pgd.inference.simulated.sensing import Sensing
from pgd.inference.simulated.table import Table
from pgd.numerics import CaseNoise
from pgd.pdes import Fields

MOST_READINGS = 3000  # their covariance is factored at every level
CONSTANTS_LEVEL = 0.5  # of the highest noise level, so that they are settled along with the strongest mode
EVIDENCE_ESS = 3.0  # populations that must count in the mean of their estimates; with fewer, it is far too low

_latest: dict[Hashable, Table] = {}


@dataclass(kw_only=True)
class Particles(Simulated):
    """Each draw is one particle of its own population. A particle takes one solve at each of the `levels`.

    If the draws then miss the readings, it runs once more with `reserve` times the particles.
    """

    name = "regression"
    levels: list[float]
    weighting: Weighting | None = field(default_factory=partial(Weighting, corrected=True))
    resampler: Resampler = field(default_factory=Resampler)
    network: Network = field(default_factory=Network)
    spread: float = 0.5
    reserve: int = 0

    def run(self, prior: Prior, sensing: Sensing, noise: CaseNoise) -> Ensemble:
        joint = Joint(prior.fit, sensing.unknowns, CONSTANTS_LEVEL * self.levels[0])
        denoise = joint.denoiser(self._denoise(prior))
        table = self._table(prior, denoise, joint)
        for_prior = table.solve(sensing)
        sensing.set_least_noise(table.readings(sensing))
        regressions = table.regressions(sensing)
        ensemble = self._run(sensing, joint, denoise, regressions, noise)
        if self.reserve and sensing.is_poor(ensemble.diagnostics["misfit_over_noise"]):
            more = CaseNoise(noise.generators, noise.draws, self.reserve * noise.particles, noise.antithetic)
            ensemble = self._run(sensing, joint, denoise, regressions, more)
        sensing.batch.on_progress(1 / len(self.levels))
        ensemble.diagnostics |= {"solves": sensing.simulator.solves - for_prior, "solves_for_prior": table.solves}
        return ensemble

    def _run(
        self, sensing: Sensing, joint: Joint, denoise: Denoise, regressions: dict[float, Regression], noise: CaseNoise
    ) -> Ensemble:
        latest = Fields()

        def predict(x: Tensor, estimate: bool) -> Tensor:
            latest.update(sensing.solved(*joint.split(x), estimate))
            return sensing.read(latest)

        def in_chunks(x: Tensor, sigma: float) -> Tensor:
            return torch.cat([denoise(rows, sigma) for rows in x.split(self.network.chunk)])

        start = joint.noisy(noise.normal(joint.row), self.levels[0])
        guidance = RegressionGuidance(predict, sensing.values, sensing.noise, regressions)
        model = GuidedModel(in_chunks, guidance, noise.cases, len(start))
        # Even one particle is weighted, so that its last state is solved.
        loop = SMC(GuidedEuler(self.spread), self.weighting or Weighting(0.0), self.resampler, math.inf)
        share = 1 / len(self.levels) if noise.particles == self.particles else 0
        populations = loop.run(model, start, self.levels, noise, partial(sensing.batch.on_progress, share))
        rows = torch.arange(len(start), device=start.device).view(self.draws, -1)
        chosen = replace(populations, particles=rows).draw(noise)
        ensemble = sensing.ensemble(
            *joint.split(populations.particles.flatten(0, 1)[chosen]),
            {name: value[chosen] for name, value in latest.items()},
        )
        ensemble.ess, ensemble.denoiser_calls = populations.ess, model.calls
        evidence = guidance.log_evidences(populations.log_prior_weights)
        if self.weighting == Weighting(corrected=True) and self.draws * effective_share(evidence[None]) > EVIDENCE_ESS:
            ensemble.diagnostics["log_evidence"] = sensing.in_units(float(evidence.logsumexp(0)) - math.log(self.draws))
        return ensemble

    def reading_limit(self) -> int:
        return MOST_READINGS

    def _denoise(self, prior: Prior) -> Denoise:
        own = next(filter(None, (model.denoise() for model in prior.models)), None)
        return own if own and self.network.above < math.inf else self.network.denoise(prior.denoiser)

    def _table(self, prior: Prior, denoise: Denoise, joint: Joint) -> Table:
        settings = len(prior.models), prior.fit.mean.device, self.network.above, joint.count, joint.scale, *self.levels
        key = prior.remember("table", lambda: (prior.sha256 or object(), settings), settings)
        if key not in _latest:
            _latest.clear()
            _latest[key] = Table(denoise, joint, self.levels, self.network.chunk)
        return _latest[key]
