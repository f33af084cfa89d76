"""Guided diffusion through a simulator that has a gradient, for readings too many or too exact for particles."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pgd.diffusion import SMC, GuidedModel, Resampler, Target, Weighting
from pgd.diffusion.guidance.gauss_newton import GaussNewtonGuidance
from pgd.diffusion.proposals import Proposal
from pgd.inference.method import Ensemble
from pgd.inference.network import Network
from pgd.inference.prior import Prior
from pgd.inference.simulated.laplace import draw_scores
from pgd.inference.simulated.method import Simulated
from pgd.inference.simulated.sensing import Sensing
from pgd.inference.smc import DIVERGED
from pgd.numerics import CaseNoise

STORED_VALUES = 2**21  # nodes times states, of the rows that are differentiated at once; about 1 GB for ns
USUAL_STATES = 10  # that a solver keeps for its gradient, besides one for each time that is read


@dataclass(kw_only=True)
class Linearised(Simulated):
    """At each of the `levels`, a Gauss-Newton step of up to `iterations` steers every particle. Unknown constants are
    drawn first, and each draw of the fields is then conditioned on its own.

    Unless it is `simulated`, indirect readings are taken of the denoiser's fields, with no solve.
    """

    name = "gauss-newton"
    remedy = "Raise --steps and --krylov"
    levels: list[float]
    proposal: Proposal
    iterations: int
    weighting: Weighting | None = None
    resampler: Resampler = field(default_factory=Resampler)
    network: Network = field(default_factory=Network)
    simulated: bool = True

    def run(self, prior: Prior, sensing: Sensing, noise: CaseNoise) -> Ensemble:
        batch, fit, indirect = sensing.batch, prior.fit, sensing.indirect
        if not self.simulated:
            sensing.wanted = replace(sensing.wanted, outputs=False)
        states = USUAL_STATES + (len(indirect.times) if indirect else 0)
        chunk = min(self.network.chunk, max(1, STORED_VALUES // (prior.grid.nodes * states)))
        informed = sensing.unknowns and sensing.wanted.any
        of_draws = CaseNoise(noise.generators, self.draws, 1, self.antithetic)
        scores = (
            draw_scores(sensing, of_draws, chunk)
            if informed
            else of_draws.normal(fit.mean.new_zeros(1, sensing.unknowns))
        )
        # Each population keeps its own constants, so to the guidance it is a case of its own.
        populations = torch.arange(self.draws, device=scores.device).repeat_interleave(self.particles)
        model = GuidedModel(self.network.denoise(prior.denoiser), self._guidance(sensing, scores), populations, chunk)
        loop = SMC(
            self.proposal, self.weighting, self.resampler, DIVERGED * max([1.0, *batch.values[0].abs().tolist()])
        )
        start = fit.covariance.colour(noise.normal(fit.mean[None]), self.levels[0])
        ends = loop.run(model, start, self.levels, noise, partial(batch.on_progress, 1 / (len(self.levels) - 1)))
        draws = ends.draw(noise)
        if sensing.exact:
            sensing.set_least_noise(sensing.read(sensing.solved(fit.covariance.draws(of_draws), scores)))
        ensemble = sensing.ensemble(draws, scores) if self.simulated else Ensemble(draws)
        ensemble.ess, ensemble.denoiser_calls = ends.ess, model.calls
        return ensemble

    def _guidance(self, sensing: Sensing, scores: Tensor) -> GaussNewtonGuidance:
        fit, observation = sensing.batch.fit, sensing.batch.observation
        indirect = torch.stack([sensing.values, sensing.noise])[:, len(observation) :]
        kinds = np.unique(sensing.indirect.name if sensing.indirect else [], return_inverse=True)[1]

        def predict(x: Tensor, populations: Tensor) -> Tensor:
            return sensing.predict(x, scores[populations], estimate=True)

        guidance = GaussNewtonGuidance(predict, indirect, torch.as_tensor(kinds, device=scores.device), self.iterations)
        return guidance.towards(Target(observation, fit.covariance, self.levels, self.jitter, local_std=fit.local_std))

    def memory(self, prior: Prior, cases: int, readings: int) -> float:
        return super().memory(prior, cases, readings) + self.network.memory(prior, self.draws * self.particles)
