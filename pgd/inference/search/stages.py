"""A search for the state that a chaotic flow carries to the readings, over a time window that lengthens gradually.

Over the whole window at once, the misfit has many false minima. So the state at the readings' time comes first. Each
stage then runs the estimate back a little, and fits it again through the longer window.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from pgd.diffusion import Denoise, Populations
from pgd.diffusion.resampling import Resampler, effective_share
from pgd.errors import DivergenceError
from pgd.inference.search.gauss_newton import Change, GaussNewton
from pgd.numerics import CaseNoise, Linearisation

MOMENTUM = 0.96  # the share of a step that the next repeats; each takes back what that overshoots
REPAIR_STEPS = 2  # a stage's first steps mend the backward run, and get no momentum, which would repeat the repair
UNEXPLAINED_SHARE = 0.5  # of the misfit beyond the noise, this counts as noise too, which keeps steps short


class Flow(Protocol):
    """Normalised states `(B, C, X, Y)`, and what the sensors read of them later."""

    def carry(self, x: Tensor, start: float, end: float) -> Tensor: ...

    def readings(self, x: Tensor, time: float) -> Linearisation:
        """`(B, M)` for the state `x` at `time`. Those that were taken before then equal the values that were read."""
        ...


class Stage(NamedTuple):
    """Steps at these noise `levels` on the state at `time`, which seek the mode.

    The readings are first moved by `temperature` times their noise, and the prior's mean by `temperature prior_shift`
    times a draw of the Gaussian fit. With both at 1, the mode of a linear Gaussian problem is a posterior draw.
    """

    time: float
    levels: Sequence[float]
    temperature: float = 0.0
    prior_shift: float = 1.0


@dataclass
class Search:
    """`values` and their `noise` are `(M,)`, normalised, and the noise is positive.

    Particles are weighted and resampled between stages.
    """

    flow: Flow
    denoise: Denoise
    newton: GaussNewton
    values: Tensor
    noise: Tensor
    resampler: Resampler
    tempering: float = 1.0
    chunk: int = 4

    @torch.inference_mode()  # the solver's many small operations are a fifth faster so
    def run(self, x: Tensor, stages: list[Stage], random: CaseNoise, on_step: Callable[[], object]) -> Populations:
        """`x` is a guess for the first stage's time, in rows ordered `(draw, particle)`."""
        shape, time, ess = (random.draws, random.particles), stages[0].time, []
        log_weights, before = x.new_zeros(shape, dtype=torch.float64), x.new_zeros(len(x), dtype=torch.float64)
        errors = self.noise * random.normal(self.values[None])
        for stage in stages:
            rows, log_weights = self.resampler(log_weights, random)
            x, before, errors = x[rows], before[rows], errors[rows]
            x = torch.cat([self.flow.carry(part, time, stage.time) for part in x.split(self.chunk)])
            x, after = self._fit(x, stage, stage.temperature * errors, random, on_step)
            log_weights = log_weights + self.tempering * (after - before).view(shape)
            before, time = after, stage.time
            ess.append(effective_share(log_weights))
        return Populations(x.unflatten(0, shape), log_weights.log_softmax(1), torch.stack(ess, 1))

    def _fit(
        self, x: Tensor, stage: Stage, errors: Tensor, random: CaseNoise, on_step: Callable[[], object]
    ) -> tuple[Tensor, Tensor]:
        """The state after a stage, and its log-likelihood before the last step. `errors` move the readings."""
        probes, white = random.normal(self.values[None]), stage.temperature * stage.prior_shift * random.normal(x)
        previous, expected, squares = x, torch.empty_like(errors), torch.empty_like(errors)
        sensitivities: dict[int, Tensor] = {}
        for number, sigma in enumerate(stage.levels):
            carried = MOMENTUM * (number >= REPAIR_STEPS) * (x - previous)
            x, previous = x + carried, x
            pull = self._denoised(x, sigma, random) - x + self.newton.shifted_pull(white, sigma)
            for first in range(0, len(x), self.chunk):
                rows = slice(first, first + self.chunk)
                here = self.flow.readings(x[rows], stage.time)
                if first not in sensitivities:
                    sensitivities[first] = self.newton.sensitivity(here.rough, probes[rows])
                misfit = self.values - here.value
                squares[rows] = misfit.square()
                unexplained = (squares[rows] - self.noise**2).mean(1, keepdim=True).clamp(min=0)
                variance = self.noise**2 + UNEXPLAINED_SHARE * unexplained
                # What the momentum did to the readings shows against the last step's forecast, without a solve.
                momentum = Change(carried[rows], here.value - expected[rows]) if number >= REPAIR_STEPS else None
                step = self.newton.step(
                    here, misfit + errors[rows], variance, pull[rows], sigma, sensitivities[first], momentum
                )
                x[rows], expected[rows] = x[rows] + step.state, here.value + step.readings
            if not x.isfinite().all():
                raise DivergenceError("The search diverged. Check the readings' units, or raise --windows.")
            on_step()
        return x, -0.5 * (squares / self.noise**2).double().sum(1)

    def _denoised(self, x: Tensor, sigma: float, random: CaseNoise) -> Tensor:
        """The mean of `D` over a mirrored pair of noises, which cancels most of their effect."""
        noise = sigma * random.normal(x)
        pairs = zip(x.split(self.chunk), noise.split(self.chunk), strict=True)
        return torch.cat([(self.denoise(part + z, sigma) + self.denoise(part - z, sigma)) / 2 for part, z in pairs])
