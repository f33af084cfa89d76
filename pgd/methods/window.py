"""`--guidance window`: the search of `sampling/search.py`, on a batch's problem and sensors."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pgd.methods.auto import Settings
from pgd.methods.batch import Batch
from pgd.numerics.linear import Linearisation, LinearMap
from pgd.pdes.evolution import Evolution
from pgd.prior.denoiser import Denoiser
from pgd.sampling.gauss_newton import GaussNewton
from pgd.sampling.randomness import CaseNoise
from pgd.sampling.schedule import noise_levels
from pgd.sampling.search import Search, Stage
from pgd.sampling.weights import Resampler

FIRST_LEVEL, FIRST_STEPS = 30.0, 12
LEAST_VARIANCE = 1e-6


class SensedFlow:
    """States are the inputs' fields at any time, less `mean (inputs, X, Y)` and over the inputs' scale.

    The inputs are the state at time 0, and the outputs that at the problem's duration.
    """

    def __init__(self, batch: Batch, values: Tensor, mean: Tensor) -> None:
        assert isinstance(batch.problem, Evolution)
        self.problem, self.batch, self.values, self.mean = batch.problem, batch, values, mean
        self.scale = batch.fit.scale[: len(mean), None, None]
        self.side = batch.sensors.channel // len(mean)
        self.times = {side: side * self.problem.duration for side in self.side.unique().tolist()}

    def physical(self, x: Tensor) -> Tensor:
        return self.mean + self.scale * x

    def carry(self, x: Tensor, start: float, end: float) -> Tensor:
        return x if start == end else (self.problem.evolve(self.physical(x), end - start) - self.mean) / self.scale

    def readings(self, x: Tensor, time: float) -> Linearisation:
        fit, sensors = self.batch.fit, self.batch.sensors
        sides = [side for side, read in self.times.items() if read >= time]
        state, legs, states = self.physical(x), [], {}
        for side, (start, end) in zip(sides, pairwise([time, *(self.times[side] for side in sides)]), strict=True):
            same = LinearMap(lambda change: change, lambda gradient: gradient)
            legs.append(
                self.problem.linearised(state, end - start) if end > start else Linearisation(state, same, same)
            )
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
                gradient, parts = torch.zeros_like(x), (sensors.spread(weights) / fit.scale[:, None, None]).chunk(2, 1)
                for side, leg in reversed(list(zip(sides, maps, strict=True))):
                    gradient = leg.transpose(gradient + parts[side])
                return self.scale * gradient

            return LinearMap(apply, transpose)

        value = torch.where(self.side >= sides[0], sensors.read(fit.normalise(joined(states))), self.values)
        return Linearisation(value, chained([leg.exact for leg in legs]), chained([leg.rough for leg in legs]))


def plan(settings: Settings, times: list[float], duration: float, sparsity: float) -> list[Stage]:
    """From the last of the readings' `times` back to `lead` durations before the inputs.

    `sparsity` is the nodes for each reading. The fewer readings, the less sure the state, and the higher the levels.
    """
    last, first, growth = max(times), -settings.lead * duration, (sparsity / 4) ** (1 / 3)
    level, windows = growth * settings.search_sigma, np.ceil(settings.windows * (last - first) / duration - 1e-9)
    starts = np.linspace(last, first, int(windows) + 1).round(12).tolist()[1:]
    stages = [Stage(last, noise_levels(FIRST_STEPS, max(FIRST_LEVEL, level), level)[:-1])]
    stages += [Stage(start, [level] * settings.window_steps) for start in starts[:-1]]
    return [*stages, Stage(first, [level] * settings.steps, settings.temperature)]


def prepare(settings: Settings, batch: Batch, case: int, denoiser: Denoiser) -> tuple[SensedFlow, Search, list[Stage]]:
    """For the batch's case at that position. Of a `denoiser` of all fields, only the Gaussian part serves."""
    inputs, fit, values = len(batch.problem.inputs), denoiser.fit, batch.values[case].float()
    alone = len(fit.scale) == inputs
    covariance = fit.covariance if alone else fit.covariance.of_channels(range(inputs))

    def denoise(x: Tensor, sigma: float) -> Tensor:
        if alone and settings.network and sigma > settings.network_above:
            return denoiser(x, sigma)
        return covariance.filter(x, lambda variance: variance / (variance + sigma**2))

    flow = SensedFlow(batch, values, fit.mean[:inputs])
    newton = GaussNewton(covariance, settings.krylov)
    particles = Resampler(settings.resampling, settings.ess_threshold), settings.tempering, settings.chunk
    stages = plan(settings, list(flow.times.values()), flow.problem.duration, flow.problem.grid.nodes / len(values))
    noise = batch.sensors.noise.float().clamp(min=max(settings.nugget, LEAST_VARIANCE) ** 0.5)
    return flow, Search(flow, denoise, newton, values, noise, *particles), stages


def search(
    settings: Settings, batch: Batch, denoiser: Denoiser, noise: CaseNoise, on_progress: Callable[[float], object]
) -> tuple[Tensor, Tensor, int]:
    """Normalised draws of all fields in rows ordered `(case, draw)`, their ESS curves, and the denoiser calls made.

    Cases go one by one: a solver fits its step to its batch, and chaos would spread that difference.
    """
    draws, curves, calls = [], [], 0
    for case, generator in enumerate(noise.generators):
        flow, searcher, stages = prepare(settings, batch, case, denoiser.learner)
        steps = sum(len(stage.levels) for stage in stages)
        own = CaseNoise([generator], noise.draws, noise.particles, noise.antithetic)
        start = flow.mean.new_zeros(noise.draws * noise.particles, *flow.mean.shape)
        found = searcher.run(start, stages, own, partial(on_progress, 1 / steps))
        state = flow.physical(flow.carry(found.draw(own), stages[-1].time, 0.0))
        fields = dict(zip(batch.problem.inputs, state.unbind(1), strict=True))
        draws.append(batch.state(fields | batch.problem.solve(fields, {})))
        curves.append(found.ess)
        calls += 2 * steps * len(start)
    return torch.cat(draws), torch.cat(curves), calls
