"""Direct draws of a series of maps, each informed by the readings of the times round it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from pgd.domain import to_days
from pgd.gaussian import Conditioned, condition
from pgd.geostat.covariance.lagged import SNIPPETS
from pgd.geostat.covariance.space_time import PATTERNS, AtTime, joined
from pgd.geostat.kriging import Kriging, Map
from pgd.geostat.time.model import TimeModel
from pgd.inference import Batch, Case, Prior
from pgd.numerics import CaseNoise, generator
from pgd.observation import Observation

if TYPE_CHECKING:
    from pgd.geostat.archive import Archive

REACH = 6  # steps beyond the nearest time on each side, from which a map takes readings
WINDOW_READINGS = 600  # in all; the cost of a map grows with the square of this
MOST_READINGS = 3000  # a time with more gains little from a few hundred more, and is kriged alone


@dataclass(kw_only=True)
class Series(Kriging):
    """A draw is a draw of the prior's whole series, plus its misfit to the readings in the map's window, kriged.

    All times share those draws and each reading's drawn error, so draw `k` of every time belongs to one series. They
    follow from the seed alone, so any process can make any time.
    """

    name = "series"

    @staticmethod
    def reason(archive: "Archive", case: Case, history: str) -> str:
        """Why this method suits the case, or nothing if it does not."""
        model = archive.time_for(case)
        if model is None or not case.series:
            return ""
        if not len(case.used):
            return "there are no readings at that time"
        if history == "none" or not model.horizon or len(case.series) < 2 or len(case.used) > MOST_READINGS:
            return ""
        return f"any readings at {'earlier' if history == 'past' else 'neighbouring'} times inform each map"

    def maps(self, prior: Prior, archive: "Archive", batch: Batch, noise: CaseNoise) -> Iterator[Map]:
        for case in batch.cases:
            make = partial(_Smoother, self, prior, cast(TimeModel, archive.time), case.series, batch.seed)
            yield prior.remember("series", make, (id(case.series), batch.seed, repr(self))).map(case)

    def memory(self, prior: Prior, cases: int, readings: int) -> float:
        paths = 3 * (SNIPPETS + PATTERNS) * prior.fit.mean.nbytes
        return super().memory(prior, cases, readings + 2 * WINDOW_READINGS) + paths


def within_reach(model: TimeModel, days: np.ndarray, steps: np.ndarray, time: Any, history: str) -> list[np.ndarray]:
    """Which of a series' sorted times may inform this one: those at it, before it and after it, the nearest first."""
    day, step = to_days([time])[0], model.clock.steps([time])[0]
    first, last = np.searchsorted(days, day), np.searchsorted(days, day, "right")
    before = np.arange(first - 1, max(first - 1 - WINDOW_READINGS, -1), -1)
    after = np.arange(last, min(last + WINDOW_READINGS, len(days)))
    sides = [np.arange(first, last)]
    for side in {"both": [before, after], "past": [before], "none": []}[history]:
        lags = np.abs(steps[side] - step)
        sides.append(side[(lags <= model.horizon) & (lags < lags[:1] + REACH) & (model.horizon > 0)])
    return sides


class _Read(NamedTuple):
    """One time's readings. Its `misfits (1 + draw, M)` are their anomalies, then minus what each prior draw reads."""

    observation: Observation
    misfits: Tensor


class _Smoother:
    """What the maps of one series share."""

    def __init__(self, method: Series, prior: Prior, model: TimeModel, series: Sequence[Case], seed: int) -> None:
        self.method, self.prior, self.model, self.series, self.seed = method, prior, model, series, seed
        self.cases = [case for case in series if len(case.used)]
        times: Any = [case.time for case in self.cases]
        self.days, self.steps = to_days(times), model.clock.steps(times)
        self.sizes = np.array([len(case.used) for case in self.cases], int)
        self.covariance = model.space_time(prior, series)
        self.paths = self.covariance.paths(method.independent, generator(seed, 0, 1))
        times_a_window = WINDOW_READINGS // int(np.median([*self.sizes, 1])) + 2
        self._read = lru_cache(2 * times_a_window)(self._read_anew)
        self._latest: tuple[list[Tensor], Conditioned] | None = None

    def map(self, case: Case) -> Map:
        assert case.time is not None
        step, (mean, spatial) = float(self.model.clock.steps([case.time])[0]), self.prior.gaussian(case)
        window, scatter = self._window(case, step), self.covariance.spatial.as_fields(self.paths.at(step))
        factor, variance = self._factor(case, window, step), spatial.diagonal()
        if window:
            thinned = (self.sizes[window] > WINDOW_READINGS) & (self.steps[window] != step)
            reads = list(map(self._read, window, thinned.tolist()))
            # Rounding the factor to a power of two hardly changes the gain, and lets times share a factorisation.
            posterior = self._posterior(reads, self.steps[window], step, 2.0 ** round(np.log2(factor)))
            misfits = torch.cat([read.misfits for read in reads], 1)
            errors = torch.cat([self._errors(index, read) for index, read in zip(window, reads, strict=True)], 1)
            misfits[1:] -= errors * posterior.noise_variance.sqrt()
            variance = posterior.diagonal()
            shifts = posterior.mean(misfits).float()
            mean, scatter = mean + shifts[0], scatter + shifts[1:]
        return Map(replace(case, factor=factor), mean, variance, scatter)

    def _window(self, case: Case, step: float) -> list[int]:
        """The positions of the cases whose readings inform this one."""
        at, *sides = within_reach(self.model, self.days, self.steps, case.time, self.method.history)
        sides = [side for side in sides if len(side)]
        window = [*at.tolist(), *(int(side[0]) for side in sides)]
        further = sorted((abs(self.steps[index] - self.steps[side[0]]), index) for side in sides for index in side[1:])
        room = WINDOW_READINGS - self.sizes[window].sum()
        fitting = self.sizes[[index for _, index in further]].cumsum() <= room
        return sorted(window + [int(index) for _, index in further[: fitting.sum()]])

    def _factor(self, case: Case, window: list[int], step: float) -> float:
        """The window's readings show the size of the anomalies better than those of one time."""
        lags, logs = torch.from_numpy(self.steps[window] - step), np.log([self.cases[index].factor for index in window])
        weights = self.model.dynamics.correlation(lags).square().cpu().numpy()
        factor = float(np.exp(weights @ logs / max(weights.sum(), 1)))
        return max(factor, case.factor) if case.everywhere else factor

    def _posterior(self, reads: list[_Read], steps: np.ndarray, step: float, factor: float) -> Conditioned:
        """The latest is kept, since fixed sensors give the same one at every step."""
        origin = np.floor(step)
        observation, times = joined([read.observation for read in reads], (steps - origin).round(6).tolist())
        observation.noise, time = observation.noise / factor**0.5, round(step - origin, 6)
        key = [observation.nodes, observation.weights, observation.noise, times, torch.tensor(time)]
        if self._latest is None or not all(map(torch.equal, key, self._latest[0])):
            alone = len(reads) == 1 and steps[0] == step
            covariance = self.covariance.spatial if alone else AtTime(self.covariance, times, float(time))
            self._latest = key, condition(covariance, observation, self.method.jitter)
        return self._latest[1]

    def _read_anew(self, index: int, thinned: bool) -> _Read:
        case, prior = self.cases[index], self.prior
        readings = case.used
        if thinned:
            readings = readings.select(np.linspace(0, len(readings) - 1, WINDOW_READINGS).astype(int))
        observation = prior.fit.observe([readings], prior.grid, case.operator)
        fields = self.covariance.spatial.as_fields(self.paths.at(float(self.steps[index])))
        misfits = -observation.read(torch.cat([prior.gaussian(case).mean[None], fields]).double())
        misfits[0] += observation.values[0]
        return _Read(observation, misfits)

    def _errors(self, index: int, read: _Read) -> Tensor:
        """A reading's drawn error is the same in every window that holds it."""
        source = generator(self.seed, self.cases[index].key, 1)
        return torch.randn(read.misfits[1:].shape, generator=source).to(read.misfits)
