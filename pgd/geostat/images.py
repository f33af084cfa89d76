"""Fills the gaps of an image, with the help of the images before and after it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from pgd.gaussian import condition
from pgd.geostat.covariance.fading import Fading, stacked
from pgd.geostat.covariance.persistence import fit_persistence
from pgd.geostat.covariance.tapered import TaperedCovariance
from pgd.geostat.kriging import Kriging, Map, kriged
from pgd.geostat.series import MOST_READINGS
from pgd.inference import Batch, Case, Prior
from pgd.numerics import CaseNoise
from pgd.observation import Observation

if TYPE_CHECKING:
    from pgd.geostat.archive import Archive

FURTHEST_STEPS = 4  # from which the nearest time on each side still informs a map
NEIGHBOUR_READINGS = 2000  # to which that time is thinned, as its fine detail does not last


@dataclass(kw_only=True)
class Images(Kriging):
    """Kriging in space and time, under `Fading`. An archive's own cases are first taken out of its covariance."""

    name = "images"

    @staticmethod
    def reason(archive: "Archive", case: Case, history: str) -> str:
        """Why this method suits the case, or nothing if it does not."""
        member, reasons = archive.member(case) is not None, []
        if member:
            reasons.append("the case is one of the archive's, so it is filled under the covariance of the others")
        if (member or len(case.used) > MOST_READINGS) and _neighbours(archive, case, history):
            reasons.append(f"{'the image before it informs' if history == 'past' else 'neighbouring images inform'} it")
        return ", and ".join(reasons)

    def maps(self, prior: Prior, archive: "Archive", batch: Batch, noise: CaseNoise) -> Iterator[Map]:
        for index, (case, source) in enumerate(zip(batch.cases, noise.generators, strict=True)):
            observation = replace(batch.observation, values=batch.values[index, None])
            yield self._map(prior, archive, case, observation, CaseNoise([source], noise.draws))

    def memory(self, prior: Prior, cases: int, readings: int) -> float:
        return super().memory(prior, cases + 3, readings + 2 * NEIGHBOUR_READINGS)

    def _map(self, prior: Prior, archive: "Archive", case: Case, observation: Observation, noise: CaseNoise) -> Map:
        if archive.member(case) is not None:  # the others' fills hold some of its detail, so it looks too calm
            case = replace(case, factor=max(case.factor, 1))
        neighbours = _neighbours(archive, case, self.history)
        means, spatial = _model(archive, case, [other for other, _ in neighbours])
        parts = [observation, *(_thinned(prior, other) for other, _ in neighbours)]
        parts = [
            replace(part, values=part.values - part.read(mean[None].double()), noise=part.noise / case.factor**0.5)
            for part, mean in zip(parts, means, strict=True)
        ]
        steps = observation.noise.new_tensor([0, *(lag for _, lag in neighbours)])
        covariance, together = Fading(spatial, fit_persistence(spatial, steps, parts)), stacked(parts)
        posterior = condition(covariance, together, self.jitter)
        shift, variance, scatter = kriged(posterior, together.values, covariance.draws(noise), noise)
        channels = len(means[0])
        return Map(case, means[0] + shift[0, :channels], variance[:channels], scatter[0, :, :channels])


def _neighbours(archive: "Archive", case: Case, history: str) -> list[tuple[Case, float]]:
    """The nearest cases with readings before and after this one, and how many steps away they are."""
    if not (model := archive.time_for(case)):
        return []
    before = [other for other in case.series if other.time < case.time]  # type: ignore[operator]
    after = [other for other in case.series if other.time > case.time]  # type: ignore[operator]
    near = {"both": before[-1:] + after[:1], "past": before[-1:], "none": []}[history]
    steps = model.clock.steps([one.time for one in (case, *near)])  # type: ignore[misc]
    lags = (steps[1:] - steps[0]).tolist()
    return [(one, lag) for one, lag in zip(near, lags, strict=True) if 0 < abs(lag) <= FURTHEST_STEPS and len(one.used)]


def _model(archive: "Archive", case: Case, neighbours: list[Case]) -> tuple[list[Tensor], TaperedCovariance]:
    """The mean at each time, and the covariance of one time."""
    if (members := archive.members) and members.find(case) is not None:
        own = {members.find(one) for one in (case, *neighbours)}
        models = [members.without(sorted(index for index in own if index is not None))] * (1 + len(neighbours))
    else:
        models = [archive.gaussian(replace(case, time=one.time)) for one in (case, *neighbours)]
    assert isinstance(models[0].covariance, TaperedCovariance)
    return [model.mean for model in models], models[0].covariance


def _thinned(prior: Prior, case: Case) -> Observation:
    readings = case.used
    rows = np.sort(np.random.default_rng(0).permutation(len(readings))[:NEIGHBOUR_READINGS])
    rows = rows[np.argsort(readings.field[rows], kind="stable")]
    return prior.fit.observe([readings.select(rows)], prior.grid, case.operator)
