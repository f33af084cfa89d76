"""What the readings that were set aside would do to the map's peak."""

from dataclasses import replace

import numpy as np
import torch

from pgd.gaussian import condition
from pgd.inference import Case, Prior

NEAREST = 150  # of many readings, those beside the outliers decide the peak
HIGHEST = 150  # and so do the highest ones
JITTER = 1e-5  # the default --nugget


def peaks(prior: Prior, case: Case, channel: int, outliers: np.ndarray) -> list[float]:
    """The highest value of the field's Gaussian mean without the `outliers`, a mask of the readings, and with them."""
    assert case.excluded is not None
    readings, (mean, covariance) = case.readings, prior.gaussian(case)
    sound, outliers = (np.flatnonzero(mask & (readings.field == channel)) for mask in (~case.excluded, outliers))
    outliers = outliers[np.argsort(-readings.value[outliers])[:NEAREST]]
    points = torch.tensor(readings.points)
    distance = torch.cdist(points[sound], points[outliers]).amin(1).numpy()
    sound = np.union1d(sound[distance.argsort()[:NEAREST]], sound[np.argsort(-readings.value[sound])[:HIGHEST]])
    observation = prior.fit.observe([readings.select(np.append(sound, outliers))], prior.grid, case.operator)
    observation = replace(observation, noise=observation.noise / case.factor**0.5)
    misfit = observation.values - observation.read(mean[None])
    weights = misfit.new_zeros(2, len(observation))
    for row, count in zip(weights, (len(sound), len(observation)), strict=True):
        chosen, values = observation.select(slice(count)), misfit[:, :count]
        # A case with the outliers is a larger one, against which the noise counts for less.
        larger = float(values[0] @ condition(covariance, chosen, JITTER).solve(values)[0]) / count / case.factor
        chosen = replace(chosen, noise=chosen.noise / max(larger, 1) ** 0.5 if count > len(sound) else chosen.noise)
        row[:count] = condition(covariance, chosen, JITTER).solve(values)[0]
    fields = prior.fit.physical(mean + covariance.lift(observation, weights).float())[:, channel]
    return fields[:, prior.fit.inside[channel]].amax(1).tolist()
