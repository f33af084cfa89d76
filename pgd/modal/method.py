"""Modal diffusion: particles find the leading modes' coefficients, and kriging fits what those leave at the sensors."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from pgd.diffusion import Populations, Tempered
from pgd.diffusion.resampling import Resampler, multinomial
from pgd.errors import warn
from pgd.gaussian import condition
from pgd.inference import Batch, Case, Ensemble, Method, Prior
from pgd.inference.auto import auto
from pgd.inference.direct import Direct
from pgd.inference.method import STATE_COPIES
from pgd.modal.coefficients import sample_coefficients
from pgd.numerics import CaseNoise

if TYPE_CHECKING:
    from pgd.modal.model import ModalPrior

LEAST_LOG_EVIDENCE = -8.0  # against the network's Gaussian; a case that it drew falls below -t with a chance of exp(-t)
TEMPERED_SHARE = 0.1  # of the steps' weights that may be tempered away before the user hears of it
PARTICLES = 512  # on held-out hot plates, half as many in half the steps had up to 15 % more error
STEPS = 64
CENTRED_DRAWS = 4  # fewer would lose most of their scatter with their mean


@dataclass(kw_only=True)
class Modal(Method):
    """The draws are resampled from one weighted population. With one particle, each is an unweighted run."""

    particles: int = PARTICLES
    levels: list[float]
    resampler: Resampler = field(default_factory=Resampler)

    def sample(self, prior: Prior, batch: Batch, noise: CaseNoise) -> Ensemble:
        modal, weighted = cast("ModalPrior", prior.models[0]), self.particles > 1
        weighting = Tempered(corrected=True, particles=self.particles) if weighted else None
        population = CaseNoise(noise.generators, 1, self.particles if weighted else self.draws)
        populations = sample_coefficients(
            modal, batch.observation, self.jitter, population, self.levels, weighting, self.resampler
        )
        noise, ess = CaseNoise(noise.generators, self.draws, 1, self.antithetic), populations.ess.expand(self.draws, -1)
        calls = population.particles * (len(self.levels) - 1)
        batch.on_progress(1)
        if populations.log_evidence < LEAST_LOG_EVIDENCE:
            warn(
                "These readings are unlike those of any training case, so the covariance was used in place of modal "
                "diffusion. Check the readings and their noise, or train on cases like this one."
            )
            others, options = replace(prior, models=prior.models[1:]), {"draws": self.draws, "nugget": self.jitter}
            gaussian = auto(others, batch.problem, batch.cases[0], sampler="gaussian", **options).sampler
            return replace(gaussian.sample(prior, batch, noise), ess=ess, denoiser_calls=calls)
        if weighting and (powers := torch.cat(weighting.powers)).mean() < 1 - TEMPERED_SHARE:
            warn(
                f"The particles' weights degenerated, and were tempered in {int((powers < 1).sum())} of {len(powers)} "
                "steps, so the error bars are rough. Raise --particles, or give the readings a noise level."
            )
        return Ensemble(self._fields(modal, batch, populations, noise), ess, calls)

    def batch_key(self, case: Case) -> Hashable:
        """A case has a batch to itself, so that a warning or the fall back is its own."""
        return id(case)

    def memory(self, prior: Prior, cases: int, readings: int) -> float:
        """The particles hold coefficients, and only the draws hold fields."""
        particles = self.particles * STATE_COPIES * 2000
        return Direct(draws=self.draws).memory(prior, cases, readings) / 2 + particles

    def _fields(self, modal: "ModalPrior", batch: Batch, populations: Populations, noise: CaseNoise) -> Tensor:
        """From `CENTRED_DRAWS` up, the draws are shifted to have the mean of the whole population."""
        particles, log_weights = populations.particles[0], populations.log_weights
        order = particles[:, 0].argsort()  # so that the draws spread evenly along the first mode
        steps = (noise.uniform()[0].to(log_weights) + torch.arange(self.draws).to(log_weights)) / self.draws
        chosen = particles[order[multinomial(log_weights[:, order], steps[None])[0]]]
        remainder, errors = modal.remainder.draws(noise), noise.normal(batch.values)
        if self.draws >= CENTRED_DRAWS:
            chosen += log_weights[0].exp().float() @ particles - chosen.mean(0)
            remainder, errors = remainder.sub_(remainder.mean(0)), errors - errors.mean(0)
        posterior = condition(modal.remainder, batch.observation, self.jitter)
        draws = posterior.update(remainder.add_(modal.fields(chosen)), batch.values, errors, torch.float32)
        return draws[noise.uniform()[:, 0].argsort()]
