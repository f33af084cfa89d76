"""Guided diffusion through a simulator that has a gradient, for readings too many or too exact for particles."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch

from pgd.diffusion import SMC, GuidedModel, Resampler, Target, Weighting
from pgd.diffusion.guidance.gauss_newton import GaussNewtonGuidance
from pgd.diffusion.proposals import Proposal
from pgd.inference.method import Ensemble
from pgd.inference.network import Network
from pgd.inference.prior import Prior
from pgd.inference.simulated.method import Simulated
from pgd.inference.simulated.sensing import Sensing
from pgd.inference.smc import DIVERGED
from pgd.numerics import CaseNoise

STORED_VALUES = 2**21  # nodes times states, of the rows that are differentiated at once; about 1 GB for ns
USUAL_STATES = 10  # that a solver keeps for its gradient, besides one for each time that is read


@dataclass(kw_only=True)
class Linearised(Simulated):
    """At each of the `levels`, a Gauss-Newton step of up to `iterations` steers every particle.

    Unless it is `simulated`, indirect readings are taken of the denoiser's fields, with no solve.
    """

    name = "gauss-newton"
    levels: list[float]
    proposal: Proposal
    iterations: int
    weighting: Weighting | None = None
    resampler: Resampler = field(default_factory=Resampler)
    network: Network = field(default_factory=Network)
    simulated: bool = True

    def run(self, prior: Prior, sensing: Sensing, noise: CaseNoise) -> Ensemble:
        batch, joint, indirect = sensing.batch, sensing.joint, sensing.indirect
        if not self.simulated:
            sensing.wanted = replace(sensing.wanted, outputs=False)
        kinds = torch.as_tensor(
            np.unique(indirect.name if indirect else [], return_inverse=True)[1], device=joint.row.device
        )
        kriging = Target(batch.observation, batch.fit.covariance, self.levels, self.jitter).posterior
        readings = partial(sensing.predict, estimate=True), sensing.values, sensing.noise, kinds
        guidance = GaussNewtonGuidance(*readings, joint, kriging, self.jitter, self.iterations)
        states = USUAL_STATES + (len(indirect.times) if indirect else 0)
        chunk = min(self.network.chunk, max(1, STORED_VALUES // (prior.grid.nodes * states)))
        model = GuidedModel(joint.denoiser(self.network.denoise(prior.denoiser)), guidance, noise.cases, chunk)
        limit = DIVERGED * max([1.0, joint.scale, *batch.values.abs().amax(0).tolist()])
        start = joint.noisy(noise.normal(joint.row), self.levels[0])
        on_step = partial(batch.on_progress, 1 / (len(self.levels) - 1))
        populations = SMC(self.proposal, self.weighting, self.resampler, limit).run(
            model, start, self.levels, noise, on_step
        )
        draws = populations.draw(noise)
        if sensing.exact:
            sensing.set_least_noise(sensing.read(sensing.solved(joint.noisy(noise.normal(joint.row), 0.0))))
        ensemble = sensing.ensemble(draws) if self.simulated else Ensemble(joint.split(draws)[0])
        ensemble.ess, ensemble.denoiser_calls = populations.ess, model.calls
        return ensemble

    def memory(self, prior: Prior, cases: int, readings: int) -> float:
        return super().memory(prior, cases, readings) + self.network.memory(prior, self.draws * self.particles)
