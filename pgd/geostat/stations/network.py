"""The stations of a series, and how well the other readings predict each of theirs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from pgd.gaussian import condition
from pgd.gaussian.inverses import tiles_of
from pgd.geostat.covariance.space_time import AtTime, SpaceTime, joined
from pgd.geostat.time.model import TimeModel
from pgd.geostat.warps.stand_ins import stand_in_alone, warps_of, with_measured
from pgd.inference import Case, Prior
from pgd.observation import Observation

TILE = 400  # readings that are judged together, as the cost is cubic
JITTER = 1e-7  # as for direct draws


@dataclass
class Patch:
    """Readings that lie near each other in space and time, as normalised anomalies, with the station of each."""

    covariance: AtTime
    observation: Observation
    stations: np.ndarray

    def noise_variance(self, of_stations: np.ndarray) -> np.ndarray:
        """As stated, and else the station's."""
        stated = self.observation.noise.numpy() ** 2
        return np.where(np.isnan(stated), of_stations[self.stations], stated)

    def leave_one_out(self, noise_variance: np.ndarray, factor: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Each reading less its prediction from the others, and the variance of that. `factor` scales the field's."""
        observation = replace(self.observation, noise=torch.from_numpy(noise_variance / factor).sqrt(), posteriors={})
        errors, variances = condition(self.covariance, observation, JITTER).leave_one_out(observation.values)
        return errors[0].numpy(), factor * variances.numpy()


class Stations:
    """A station is a field and an instrument, under one name or else at one place.

    `stations[i]` numbers those of case `i`'s readings. Each station has a `field`, a `group` of the same field and
    instrument, and the `scale` that normalises it. Patches leave out the `excluded` readings: at first those of fields
    that reach a bound, as rain does, whose residuals are far from Gaussian.
    """

    def __init__(self, prior: Prior, model: TimeModel, cases: Sequence[Case]) -> None:
        self.prior, self.model, self.cases = prior, model, cases
        self.steps = model.clock.steps([case.time for case in cases])  # type: ignore[misc]
        numbers: dict[tuple[Any, ...], int] = {}
        self.stations = [
            np.array([numbers.setdefault(key, len(numbers)) for key in _keys(case)], int) for case in cases
        ]
        self._keys = list(numbers)
        kinds = np.array([key[:2] for key in numbers], int)
        self.field, self.group = kinds[:, 0], np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
        self.scale = prior.fit.scale.double().numpy()[self.field]
        self.warps, self.ranges = warps_of(prior), model.ranges.double().clone()
        self.warped, censored = np.isin(self.field, list(self.warps)), []
        for field, warp in self.warps.items():
            self.ranges[field] = warp.snap(warp.inverse(self.ranges[field]))
            censored += [field] * bool(self.ranges[field, 0] <= warp.low or self.ranges[field, 1] >= warp.high)
        self.excluded = [np.isin(case.readings.field, censored) for case in cases]

    def __len__(self) -> int:
        return len(self._keys)

    @cached_property
    def covariance(self) -> SpaceTime:
        return self.model.space_time(self.prior, self.cases)

    def repeats(self, end: int) -> bool:
        """Whether the cases before `end` are mostly read at the same places."""
        some = [case.readings.layout() for case in self.cases[: end : max(1, end // 16)]]
        return 2 * len(np.unique(np.concatenate(some), axis=0)) <= sum(map(len, some))

    def name(self, station: int) -> str:
        field, _, label = self._keys[station]
        where = label if isinstance(label, str) else f"at ({', '.join(f'{part:.6g}' for part in label)})"
        return f"Station {where} ({self.prior.fields[field]})"

    def amount(self, station: int, value: float, form: str = "+.2g") -> str:
        """A value in the field's units, as text."""
        return f"{value:{form}} {self.prior.units.get(self.prior.fields[self.field[station]], '')}".strip()

    def observe(self, index: int) -> Observation:
        case = self.cases[index]
        if self.warps:
            case = with_measured(case)
            for field in set(self.warps).intersection(case.readings.field.tolist()):
                stand_in_alone(self.prior, case, np.flatnonzero(case.readings.field == field), 0)
        return self.prior.fit.observe([case.readings], self.prior.grid, case.operator)

    def patches(self, end: int, times: int, most: int) -> Iterator[Patch]:
        """About `most` patches of `times` cases in a row, spread evenly over the cases before `end`."""
        size = times * np.mean([len(stations) for stations in self.stations[:end]])
        count = max(1, min(end // times, int(most / np.ceil(size / TILE))))
        for start in np.linspace(0, max(end - times, 0), count).round().astype(int).tolist():
            indices = range(start, min(start + times, end))
            observation, steps = joined([self.anomalies(index) for index in indices], self.steps[indices].tolist())
            stations, excluded = (np.concatenate([part[i] for i in indices]) for part in (self.stations, self.excluded))
            usable = ~torch.from_numpy(excluded) & ~observation.blind & (observation.values[0].abs() < 1e6)
            for rows in tiles_of(usable.nonzero()[:, 0], observation.points, TILE):
                yield Patch(AtTime(self.covariance, steps[rows], 0), observation.select(rows), stations[rows.numpy()])

    def anomalies(self, index: int) -> Observation:
        observation, mean = self.observe(index), self.prior.gaussian(self.cases[index]).mean
        return replace(observation, values=observation.values - observation.read(mean[None].double()))


def _keys(case: Case) -> Iterator[tuple[Any, ...]]:
    readings, count = case.readings, len(case.readings)
    instruments = [0] * count if case.instruments is None else case.instruments.tolist()
    names = [""] * count if case.stations is None else case.stations.tolist()
    labels = (str(name) if name else tuple(point) for name, point in zip(names, readings.points.tolist(), strict=True))
    return zip(readings.field.tolist(), instruments, labels, strict=True)
