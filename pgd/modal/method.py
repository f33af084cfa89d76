"""Modal diffusion: particles find the leading modes' coefficients, and kriging fits what those leave at the sensors."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from pgd.diffusion.resampling import Resampler, multinomial
from pgd.diffusion.smc import Populations
from pgd.diffusion.weights import Tempered
from pgd.errors import require, warn
from pgd.gaussian import condition
from pgd.geostat.kriging import MATCHED_DRAWS, Kriging
from pgd.inference.batch import Batch
from pgd.inference.cases import Case
from pgd.inference.direct import Direct
from pgd.inference.file import Prior
from pgd.inference.method import STATE_COPIES, Ensemble, Method
from pgd.modal.coefficients import SIGMA_MAX, sample_coefficients
from pgd.modal.model import ModalPrior, modal_of
from pgd.numerics.randomness import CaseNoise
from pgd.observation import Readings

LEAST_LOG_EVIDENCE = -8.0
"""Of the readings under the network, less that under its Gaussian. A case that the network did draw falls below `-t`
with a chance of at most `exp(-t)`."""
TEMPERED_SHARE = 0.1
"""The user hears of it once that share of the steps' weights is tempered away."""
PARTICLES, STEPS = 512, 64
"""On held-out hot plates, 256 particles in 32 steps had up to 15 % more error."""
DRAWS, DRAWN_VALUES = (16, 64), 2**24
"""The draws are far from Gaussian, so there are as many as the domain's size allows."""


def modal_preset(
    prior: Prior | None, readings: Readings | None, options: dict[str, Any], asked: set[str]
) -> tuple[dict[str, Any], str] | None:
    """The flags and the reason, where modal diffusion is asked for, or was kept for so many readings."""
    modal, named = modal_of(prior) if prior else None, options.get("guidance") == "modal"
    require(modal or not named, "This prior has no modal diffusion. Train one with --model.modes 32.")
    if prior is None or modal is None:
        return None
    other = asked & {"sampler", "method", "guidance", "proposal", "network", "direct", "forecast"}
    count = 1 if readings is None else len(readings)
    suited = not other and options.get("weighting") in (None, "none", "tds") and 0 < count <= modal.most_readings
    if not (suited or named):
        return None
    weighted = options.get("weighting") != "none" and options.get("particles") != 1
    flags = {
        "guidance": "modal",
        "proposal": "bridge",
        **({"particles": PARTICLES, "weighting": "tds"} if weighted else {}),
        "steps": STEPS,
        "sigma_max": SIGMA_MAX,
        "sigma_min": modal.sigma_min,
        "nugget": 1e-7,
        "draws": min(max(DRAWS[0], DRAWN_VALUES // prior.fit.mean.numel()), DRAWS[1]),
    }
    return flags, "it did best on held-out cases with so many readings" if suited else "it was asked for"


@dataclass(kw_only=True)
class Modal(Method):
    """The draws are resampled from one weighted population. With one particle, each is an unweighted run."""

    particles: int = PARTICLES
    levels: list[float]
    resampler: Resampler = field(default_factory=Resampler)

    def sample(self, prior: Prior, batch: Batch, noise: CaseNoise) -> Ensemble:
        modal, weighted = modal_of(prior), self.particles > 1
        assert modal is not None
        weighting = Tempered(corrected=True, particles=self.particles) if weighted else None
        population = CaseNoise(noise.generators, 1, self.particles if weighted else self.draws)
        found = sample_coefficients(
            modal, batch.observation, self.jitter, population, self.levels, weighting, self.resampler
        )
        noise, ess = CaseNoise(noise.generators, self.draws, 1, self.antithetic), found.ess.expand(self.draws, -1)
        calls = population.particles * (len(self.levels) - 1)
        batch.on_progress(1)
        if found.log_evidence < LEAST_LOG_EVIDENCE:
            warn(
                "These readings are unlike those of any training case, so the covariance was used in place of modal "
                "diffusion. Check the readings and their noise, or train on cases like this one."
            )
            gaussian = (Kriging if prior.archive else Direct)(draws=self.draws, jitter=self.jitter)
            return replace(gaussian.sample(prior, batch, noise), ess=ess, denoiser_calls=calls)
        if weighting and (powers := torch.cat(weighting.powers)).mean() < 1 - TEMPERED_SHARE:
            warn(
                f"The particles' weights degenerated, and were tempered in {int((powers < 1).sum())} of {len(powers)} "
                "steps, so the error bars are rough. Raise --particles, or give the readings a noise level."
            )
        return Ensemble(self._fields(modal, batch, found, noise), ess, calls)

    def batch_key(self, case: Case) -> Hashable:
        """A case has a batch to itself, so that a warning or the fall back is its own."""
        return id(case)

    def memory(self, prior: Prior, cases: int, readings: int) -> float:
        """The particles hold coefficients, and only the draws hold fields."""
        particles = self.particles * STATE_COPIES * 2000
        return Direct(draws=self.draws).memory(prior, cases, readings) / 2 + particles

    def _fields(self, modal: ModalPrior, batch: Batch, found: Populations, noise: CaseNoise) -> Tensor:
        """From `MATCHED_DRAWS` up, the draws are shifted to have the mean of the whole population."""
        particles, log_weights = found.particles[0], found.log_weights
        order = particles[:, 0].argsort()  # so that the draws spread evenly along the first mode
        steps = (noise.uniform()[0].to(log_weights) + torch.arange(self.draws).to(log_weights)) / self.draws
        chosen = particles[order[multinomial(log_weights[:, order], steps[None])[0]]]
        remainder, errors = modal.remainder.draws(noise), noise.normal(batch.values)
        if self.draws >= MATCHED_DRAWS:
            chosen += log_weights[0].exp().float() @ particles - chosen.mean(0)
            remainder, errors = remainder.sub_(remainder.mean(0)), errors - errors.mean(0)
        posterior = condition(modal.remainder, batch.observation, self.jitter)
        draws = posterior.update(remainder.add_(modal.fields(chosen)), batch.values, errors, torch.float32)
        return draws[noise.uniform()[:, 0].argsort()]
