"""The method for chaotic flows: the search of `stages.py`, on a batch's problem and sensors."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pgd.diffusion import Resampler, noise_levels
from pgd.diffusion.denoiser import Denoiser
from pgd.errors import require
from pgd.inference.batch import Batch
from pgd.inference.method import Ensemble, Method
from pgd.inference.network import Network
from pgd.inference.prior import Prior
from pgd.inference.search.gauss_newton import GaussNewton
from pgd.inference.search.stages import Search, Stage
from pgd.numerics import CaseNoise, Linearisation, LinearMap
from pgd.pdes import Fields
from pgd.pdes.evolution import Evolution

# These were tuned on validation cases of `kolmogorov`.
FIRST_LEVEL = 30.0  # where the state at the readings' time starts
FIRST_STEPS = 12
LEAST_VARIANCE = 1e-6
LEVEL_RANGE = 2.2  # a stage's levels fall from this multiple of its middle one to this fraction of it
USUAL_NOISE = 0.24  # the normalised noise that `search_sigma` is for
LEVEL_FACTORS = (1 / 3, 1.3)  # the least and the most by which other noise changes the level


class SensedFlow:
    """States are the inputs' fields at any time, less `mean (inputs, X, Y)` and over the inputs' scale.

    The inputs are the state at time 0, and the outputs that at the problem's duration. A problem whose `evolve`
    takes `parameters` gets those of the batch's `case`.
    """

    def __init__(self, batch: Batch, values: Tensor, mean: Tensor, case: int = 0) -> None:
        assert isinstance(batch.problem, Evolution)
        self.problem, self.batch, self.values, self.mean = copy.copy(batch.problem), batch, values, mean
        self.parameters = lambda rows: batch.parameters_of(torch.full((rows,), case, device=mean.device))
        evolve: Callable[..., Tensor] = batch.problem.evolve
        if "parameters" in inspect.signature(evolve).parameters:
            vars(self.problem)["evolve"] = lambda state, time: evolve(state, time, self.parameters(len(state)))
        self.scale = batch.fit.scale[: len(mean), None, None]
        self.side = batch.observation.channel // len(mean)
        self.times = {side: side * self.problem.duration for side in self.side.unique().tolist()}

    def physical(self, x: Tensor) -> Tensor:
        return self.mean + self.scale * x

    def carry(self, x: Tensor, start: float, end: float) -> Tensor:
        return x if start == end else (self.problem.evolve(self.physical(x), end - start) - self.mean) / self.scale

    def readings(self, x: Tensor, time: float) -> Linearisation:
        fit, sensors = self.batch.fit, self.batch.observation
        sides = [side for side, read in self.times.items() if read >= time]
        state, legs, states = self.physical(x), [], {}
        for side, (start, end) in zip(sides, pairwise([time, *(self.times[side] for side in sides)]), strict=True):
            same = LinearMap(lambda change: change, lambda gradient: gradient)
            later = self.problem.linearised(state, end - start) if end > start else Linearisation(state, same, same)
            legs.append(later)
            state = states[side] = legs[-1].value

        def joined(parts: dict[int, Tensor]) -> Tensor:
            return torch.cat([parts.get(side, torch.zeros_like(x)) for side in (0, 1)], 1)

        def chained(maps: list[LinearMap]) -> LinearMap:
            def apply(change: Tensor) -> Tensor:
                change, parts = self.scale * change, {}
                for side, leg in zip(sides, maps, strict=True):
                    change = parts[side] = leg.apply(change)
                return sensors.read(joined(parts) / fit.scale[:, None, None])

            def transpose(weights: Tensor) -> Tensor:
                gradient = torch.zeros_like(x)
                parts = (sensors.transpose(weights) / fit.scale[:, None, None]).chunk(2, 1)
                for side, leg in reversed(list(zip(sides, maps, strict=True))):
                    gradient = leg.transpose(gradient + parts[side])
                return self.scale * gradient

            return LinearMap(apply, transpose)

        value = torch.where(self.side >= sides[0], sensors.read(fit.normalise(joined(states))), self.values)
        return Linearisation(value, chained([leg.exact for leg in legs]), chained([leg.rough for leg in legs]))


@dataclass(kw_only=True)
class Window(Method):
    """The window grows by one duration in `windows` stages, of `window_steps` each, until it reaches `lead` durations
    beyond the inputs. That last one takes `steps`. Each step has `krylov` iterations.
    """

    steps: int = 24
    krylov: int = 10
    windows: int = 6
    lead: float = 0.0
    window_steps: int = 5
    search_sigma: float = 0.7
    temperature: float = 1.0
    tempering: float = 1.0
    resampler: Resampler = field(default_factory=Resampler)
    network: Network = field(default_factory=Network)

    def sample(self, prior: Prior, batch: Batch, noise: CaseNoise) -> Ensemble:
        """Cases go one by one: a solver fits its step to its batch, and chaos would spread that difference."""
        require(batch.solvable, f"--guidance window needs --parameters: {', '.join(batch.problem.parameter_shapes)}.")
        draws, curves, calls = [], [], 0
        for case, generator in enumerate(noise.generators):
            flow, search, stages = self.prepare(batch, case, prior.denoiser.learner)
            steps = sum(len(stage.levels) for stage in stages)
            random = CaseNoise([generator], noise.draws, noise.particles, noise.antithetic)
            start = flow.mean.new_zeros(noise.draws * noise.particles, *flow.mean.shape)
            populations = search.run(start, stages, random, partial(batch.on_progress, 1 / steps))
            state = flow.physical(flow.carry(populations.draw(random), stages[-1].time, 0.0))
            fields: Fields = dict(zip(batch.problem.inputs, state.unbind(1), strict=True))
            draws.append(batch.state(fields | batch.problem.solve(fields, flow.parameters(len(state)))))
            curves.append(populations.ess)
            calls += 2 * steps * len(start)
        return Ensemble(torch.cat(draws), torch.cat(curves), calls)

    def prepare(self, batch: Batch, case: int, denoiser: Denoiser) -> tuple[SensedFlow, Search, list[Stage]]:
        """For the batch's case at that position. Of a `denoiser` of all fields, only the Gaussian part serves."""
        inputs, fit, values = len(batch.problem.inputs), denoiser.fit, batch.values[case].float()
        alone = len(fit.scale) == inputs
        covariance = fit.covariance if alone else fit.covariance.of_channels(range(inputs))

        def gaussian_part(x: Tensor, sigma: float) -> Tensor:
            return covariance.filter(x, lambda variance: variance / (variance + sigma**2))

        flow, newton = SensedFlow(batch, values, fit.mean[:inputs], case), GaussNewton(covariance, self.krylov)
        noise = batch.observation.noise.float().clamp(min=max(self.jitter, LEAST_VARIANCE) ** 0.5)
        sparsity, typical = flow.problem.grid.nodes / len(values), noise.median().item()
        level = self.level(sparsity, typical)
        stages = self.plan(list(flow.times.values()), flow.problem.duration, level)
        denoise = self.network.denoise(denoiser) if alone else gaussian_part
        particles = self.resampler, self.tempering, self.network.chunk
        return flow, Search(flow, denoise, newton, values, noise, *particles), stages

    def level(self, sparsity: float, noise: float) -> float:
        """The stages' middle noise level, for `sparsity` nodes a reading. A less sure state needs a higher one."""
        for_noise = float(np.clip((noise / USUAL_NOISE) ** (2 / 3), *LEVEL_FACTORS))
        return self.search_sigma * (sparsity / 4) ** (1 / 3) * for_noise

    def plan(self, times: list[float], duration: float, level: float) -> list[Stage]:
        """From the last of the readings' `times` back to `lead` durations before the inputs.

        Each draw has its own moved readings from the start, so that draws do not share their false minima.
        """
        last, first, highest = max(times), -self.lead * duration, level * LEVEL_RANGE
        windows = np.ceil(self.windows * (last - first) / duration - 1e-9)
        starts = np.linspace(last, first, int(windows) + 1).round(12).tolist()[1:]

        def falling(steps: int) -> list[float]:
            return noise_levels(steps, highest, level / LEVEL_RANGE)[:-1]

        temperature = self.temperature
        stages = [Stage(last, noise_levels(FIRST_STEPS, max(FIRST_LEVEL, highest), highest)[:-1], temperature, 0)]
        stages += [Stage(start, falling(self.window_steps), temperature, 0) for start in starts[:-1]]
        return [*stages, Stage(first, falling(self.steps), temperature)]

    def memory(self, prior: Prior, cases: int, readings: int) -> float:
        # A search keeps the flow's velocities at every time step, and a finer grid takes more steps.
        rows, grid = min(self.network.chunk, self.draws * self.particles), prior.grid
        history = rows * 16 * grid.nodes * max(grid.shape) * (1 + self.lead)
        return super().memory(prior, cases, readings) + self.network.memory(prior, rows) + history
