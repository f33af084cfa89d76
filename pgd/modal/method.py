"""Modal diffusion: particles find the leading modes' coefficients, and kriging fits what those leave at the sensors."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from pgd.diffusion import Populations, Tempered
from pgd.diffusion.resampling import Resampler, multinomial
from pgd.errors import warn
from pgd.gaussian import Conditioned, condition
from pgd.inference import Batch, Case, Ensemble, Method, Prior
from pgd.inference.auto import auto
from pgd.inference.direct import Direct
from pgd.inference.method import STATE_COPIES
from pgd.modal.coefficients import UNLIKE_TRAINING, sample_coefficients
from pgd.modal.nearby import with_detail
from pgd.numerics import CaseNoise
from pgd.observation import Observation

if TYPE_CHECKING:
    from pgd.modal.model import ModalPrior

NEGLIGIBLE = 0.01  # a share of the posterior that would seldom get one of the 64 draws
TEMPERED_SHARE = 0.1  # of the steps' weights that may be tempered away before the user hears of it
PARTICLES = 512  # on held-out hot plates, half as many in half the steps had up to 15 % more error
STEPS = 64
UNEXPLAINED = 4.0  # standard deviations of a chi-square, past which the remainder is too small for the case
FACTORS = [2.0**power for power in range(1, 21)]  # of its variance, that are then tried


@dataclass(kw_only=True)
class Modal(Method):
    """The draws are resampled from one weighted population. With one particle, each is an unweighted run.

    The prior is the network's, but for a chance `e` of a case unlike the training ones, which follows the covariance.
    With `Z` the readings' evidence for the network over its Gaussian, the covariance has the share `e / (e + Z)` of the
    posterior. A case of the network's own gives it more than half with a chance of at most `e`, as `E[1 / Z] <= 1`.
    """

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
        share = float((math.log(UNLIKE_TRAINING) - populations.log_evidence).sigmoid()) if weighted else 0.0
        if share > 0.5:
            warn(
                "These readings are unlike those of any training case, so the covariance was used in place of modal "
                f"diffusion, for {share:.0%} of the posterior. Check the readings and their noise, or train on cases "
                "like this one."
            )
        elif weighting and (torch.cat(weighting.powers).mean() < 1 - TEMPERED_SHARE or ess[0, -1] < weighting.least):
            powers = torch.cat(weighting.powers)
            warn(
                f"The particles' weights degenerated, and were tempered in {int((powers < 1).sum())} of {len(powers)} "
                "steps, so the error bars are rough. Raise --particles, or give the readings a noise level."
            )
        if share > 1 - NEGLIGIBLE:
            return replace(self._by_covariance(prior, batch, noise), ess=ess, denoiser_calls=calls)
        draws, mean = self._fields(modal, batch, populations, noise)
        if share > NEGLIGIBLE:
            other, taken = self._by_covariance(prior, batch, noise), noise.uniform()[:, 0] < share
            draws[taken] = other.draws[taken].to(draws)
            mean = mean.lerp((other.draws.mean(0) if other.mean is None else other.mean).to(mean), share)
        return Ensemble(draws, ess, calls, mean=mean if weighted else None)

    def _by_covariance(self, prior: Prior, batch: Batch, noise: CaseNoise) -> Ensemble:
        others, options = replace(prior, models=prior.models[1:]), {"draws": self.draws, "nugget": self.jitter}
        gaussian = auto(others, batch.problem, batch.cases[0], sampler="gaussian", **options).sampler
        return replace(gaussian, antithetic=self.antithetic).sample(prior, batch, noise)

    def batch_key(self, case: Case) -> Hashable:
        """A case has a batch to itself, so that a warning or the fall back is its own."""
        return id(case)

    def memory(self, prior: Prior, cases: int, readings: int) -> float:
        """The particles hold coefficients, and only the draws hold fields."""
        particles = self.particles * STATE_COPIES * 2000
        return Direct(draws=self.draws).memory(prior, cases, readings) / 2 + particles

    def _fields(self, modal: "ModalPrior", batch: Batch, populations: Populations, noise: CaseNoise) -> list[Tensor]:
        """The draws, each from a particle that is chosen on its own, and the whole population's mean `(1, C, ...)`."""
        particles, log_weights = populations.particles[0], populations.log_weights
        rows = multinomial(log_weights, noise.uniform().T.to(log_weights))[0] if self.particles > 1 else slice(None)
        observation, weights = batch.observation, log_weights.exp().float()

        @cache
        def centre(factor: float) -> Tensor:
            given = self._remainder_given(modal, observation, factor)
            return modal.fields(weights @ with_detail(modal, particles, batch.values, given, None))

        factor = self._remainder_factor(modal, observation, batch.values - observation.read(centre(1.0)))
        remainder, errors = modal.remainder.draws(noise).mul_(factor**0.5), noise.normal(batch.values)
        posterior = self._remainder_given(modal, observation, factor)
        left = batch.values - observation.read(remainder) - errors * posterior.noise_variance.sqrt()
        drawn = modal.fields(with_detail(modal, particles[rows], left, posterior, noise))
        starts = (remainder.add_(drawn), errors), (centre(factor), 0 * errors[:1])
        return [posterior.update(fields, batch.values, error, torch.float32) for fields, error in starts]

    def _remainder_factor(self, modal: "ModalPrior", observation: Observation, misfit: Tensor) -> float:
        """The likeliest factor of the remainder's variance, where the `misfit (1, M)` that the modes leave is too large
        for it. The remainder is that of a usual case, and a sharper peak than usual would be smoothed away.
        """
        count, squares = len(observation), (misfit * self._remainder_given(modal, observation, 1).solve(misfit)).sum()
        if squares < count + UNEXPLAINED * math.sqrt(2 * count):
            return 1.0
        return max(FACTORS, key=lambda f: float(self._remainder_given(modal, observation, f).log_likelihood(misfit)))

    def _remainder_given(self, modal: "ModalPrior", observation: Observation, factor: float) -> Conditioned:
        usual = modal.remainder
        scaled = usual if factor == 1 else usual.with_variances(factor * usual.variance, factor * usual.white)
        return condition(scaled, observation, self.jitter)
