"""The one SMC loop. Every sampler is a proposal, a guidance, a weighting and a resampler."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import torch
from torch import Tensor

from pgd.diffusion.guidance import Evaluation, GuidedModel
from pgd.diffusion.proposals import Move, Proposal
from pgd.diffusion.resampling import Resampler, effective_share, multinomial
from pgd.diffusion.weights import Weighting
from pgd.errors import DivergenceError, PgdError
from pgd.numerics import CaseNoise

SPIKE_NODES = 2  # on a two-valued field a shift of fixed length can fall on one node; far too high weights raise many
SPIKE_HEIGHT = 30  # times the limit; such a spike fades, as the denoiser is bounded


@dataclass
class Populations:
    """`particles (population, particle, C, ...)`, their `log_weights`, and `ess (population, step)` as a share.

    `log_evidence (population,)` sums the log of each move's mean weight. With TDS weights, the particles of the last
    noisy level stand for the prior under `log_prior_weights`: the sum of those times any likelihood is its evidence.
    """

    particles: Tensor
    log_weights: Tensor
    ess: Tensor
    log_evidence: Tensor = field(default_factory=lambda: torch.zeros(0))
    log_prior_weights: Tensor = field(default_factory=lambda: torch.zeros(0))

    def draw(self, noise: CaseNoise) -> Tensor:
        """One particle of each population, chosen by its weight."""
        chosen = multinomial(self.log_weights, noise.uniform()[:, :1].to(self.log_weights))[:, 0]
        return self.particles[torch.arange(len(chosen), device=chosen.device), chosen]


@dataclass
class SMC:
    """Moves, weights and resamples the particles at each noise level. The guidance is the model's.

    A state further than `limit` from zero, beyond its noise, has diverged. In the channels `spiky`, `SPIKE_NODES` nodes
    of a particle may go `SPIKE_HEIGHT` times as far.
    """

    proposal: Proposal
    weighting: Weighting | None = None
    resampler: Resampler = field(default_factory=Resampler)
    limit: float = 1e3
    spiky: tuple[int, ...] = ()

    @torch.no_grad()
    def run(
        self,
        model: GuidedModel,
        x: Tensor,
        levels: list[float],
        noise: CaseNoise,
        on_step: Callable[[], object] | None = None,
    ) -> Populations:
        """`x` holds the particles at `levels[0]`, in rows ordered `(case, draw, particle)`."""
        shape = (len(x) // noise.particles, noise.particles)
        log_weights, ess = x.new_zeros(shape, dtype=torch.float64), []
        here, log_evidence = self._evaluate(model, x, levels[0]), log_weights.new_zeros(shape[0])
        if self.weighting and here:
            log_weights += self._by_population(self.weighting.initial(here.log_likelihood), shape)
        log_start, of_prior = log_weights.logsumexp(1) - math.log(shape[1]), log_weights
        for s, t in pairwise(levels):
            if self.weighting and here:
                if t == 0:
                    of_prior = log_weights.log_softmax(1) - here.log_likelihood.view(shape)
                    of_prior += (log_start + log_evidence)[:, None]
                rows, log_weights = self.resampler(log_weights, noise)
                x, here = x[rows], here[rows]
            move = self.proposal.step(model, x, here, s, t, noise)
            if not (isinstance(move, Move) and move.x.shape == x.shape):
                raise PgdError(f"{type(self.proposal).__name__}.step must return a pgd.Move of {tuple(x.shape)}.")
            x = move.x
            self._check(self._in_bounds(x, self.limit + 10 * s), "its state", t, model)
            before, here = here, self._evaluate(model, x, t)
            if self.weighting and before and here:
                increment = self.weighting.increment(before.log_likelihood, here.log_likelihood, move)
                increment = self._by_population(increment, shape)
                log_evidence += (log_weights.log_softmax(1) + increment).logsumexp(1)
                log_weights += increment
                self._check(log_weights.isfinite().all(), "a weight", t, model)
            ess.append(effective_share(log_weights))
            if on_step:
                on_step()
        particles = x.unflatten(0, shape)
        return Populations(particles, log_weights.log_softmax(1), torch.stack(ess, 1), log_evidence, of_prior)

    def _evaluate(self, model: GuidedModel, x: Tensor, sigma: float) -> Evaluation | None:
        """One denoiser call weights the particles and, where it can, also serves their next move."""
        guide = self.proposal.starts_in_place and sigma > 0
        return model.evaluate(x, sigma, guide) if guide or self.weighting else None

    def _by_population(self, log_weights: Tensor, shape: tuple[int, int]) -> Tensor:
        if not (isinstance(log_weights, Tensor) and log_weights.numel() == shape[0] * shape[1]):
            raise PgdError(f"{type(self.weighting).__name__} must give a tensor with one log-weight for each particle.")
        return log_weights.reshape(shape)

    def _in_bounds(self, x: Tensor, limit: float) -> bool:
        peak = torch.stack(x.aminmax()).abs().max()
        if peak < limit:
            return True
        allowed = x.new_tensor([SPIKE_NODES * (channel in self.spiky) for channel in range(x.shape[1])])
        spikes = (x.abs() >= limit).reshape(*x.shape[:2], -1).sum(2)
        return bool(peak < SPIKE_HEIGHT * limit and (spikes <= allowed).all())

    @staticmethod
    def _check(healthy: Tensor | bool, what: str, sigma: float, model: GuidedModel) -> None:
        if not healthy:
            raise DivergenceError(
                f"The sampler diverged: {what} blew up at noise level {sigma:.3g}. {model.guidance.remedy}"
            )
