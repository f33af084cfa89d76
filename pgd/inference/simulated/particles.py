"""Guided diffusion through any simulator: a regression steers the particles, and their weights put right its errors."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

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
from pgd.inference.simulated.polish import POLISHING_STEPS, ROUGH_MISFIT, polished
from pgd.inference.simulated.sensing import Sensing
from pgd.inference.simulated.table import Table
from pgd.numerics import CaseNoise
from pgd.pdes import Fields

MOST_READINGS = 3000  # their covariance is factored at every level
CONSTANTS_LEVEL = 0.15  # of the highest noise level; on validation runs of the heat equation, 0.5 and 0.05 did worse
EVIDENCE_ESS = 3.0  # populations that must count in the mean of their estimates; with fewer, it is far too low

_latest: dict[Hashable, Table] = {}


class Draws(NamedTuple):
    """Of one run of the populations. `evidence` holds its logarithm, if the weights give it."""

    x: Tensor
    solved: Fields
    ess: Tensor
    calls: int
    evidence: dict[str, float]


@dataclass(kw_only=True)
class Particles(Simulated):
    """Each draw is one particle of its own population. A particle takes one solve at each of the `levels`.

    If the draws then miss the readings by far, it runs once more with `reserve` times the particles. If they
    still miss, each may take `polish` solves to come nearer.
    """

    name = "regression"
    levels: list[float]
    weighting: Weighting | None = field(default_factory=partial(Weighting, corrected=True))
    resampler: Resampler = field(default_factory=Resampler)
    network: Network = field(default_factory=Network)
    spread: float = 0.5
    reserve: int = 0
    polish: int = 0

    def run(self, prior: Prior, sensing: Sensing, noise: CaseNoise) -> Ensemble:
        joint = Joint(prior.fit, sensing.unknowns, CONSTANTS_LEVEL * self.levels[0])
        denoise = joint.denoiser(self._denoise(prior))
        table = self._table(prior, denoise, joint)
        for_prior = table.solve(sensing)
        sensing.set_least_noise(table.readings(sensing))
        regressions = table.regressions(sensing)
        draws = self._run(sensing, joint, denoise, regressions, noise)
        if self.reserve and sensing.is_poor(sensing.misfit(draws.solved) / 2):
            more = CaseNoise(noise.generators, noise.draws, self.reserve * noise.particles, noise.antithetic)
            draws = self._run(sensing, joint, denoise, regressions, more)
        x, solved = draws.x, draws.solved
        if self.polish > POLISHING_STEPS + 1 and (misfit := sensing.misfit(solved)) > ROUGH_MISFIT:
            sizes = {level: (one.misses / sensing.noise).square().mean() for level, one in regressions.items()}
            level = min((level for level, size in sizes.items() if size > misfit), default=self.levels[0])
            x, solved = polished(
                sensing, joint, lambda rows: denoise(rows, level), level, x, solved, self.polish, noise
            )
        ensemble = sensing.ensemble(*joint.split(x), solved)
        ensemble.ess, ensemble.denoiser_calls = draws.ess, draws.calls
        sensing.batch.on_progress(1 / len(self.levels))
        ensemble.diagnostics |= draws.evidence | {
            "solves": sensing.simulator.solves - for_prior,
            "solves_for_prior": table.solves,
        }
        return ensemble

    def _run(
        self, sensing: Sensing, joint: Joint, denoise: Denoise, regressions: dict[float, Regression], noise: CaseNoise
    ) -> Draws:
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
        evidence, found = guidance.log_evidences(populations.log_prior_weights), {}
        if self.weighting == Weighting(corrected=True) and self.draws * effective_share(evidence[None]) > EVIDENCE_ESS:
            found["log_evidence"] = sensing.in_units(float(evidence.logsumexp(0)) - math.log(self.draws))
        solved = {name: value[chosen] for name, value in latest.items()}
        return Draws(populations.particles.flatten(0, 1)[chosen], solved, populations.ess, model.calls, found)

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
