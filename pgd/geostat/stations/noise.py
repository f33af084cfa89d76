"""Each station's noise, by maximum likelihood over stretches of its series.

Noise is what neither the neighbours nor the station's own earlier and later readings predict. With `e` and `v` a
reading's leave-one-out error and its variance, a step of Fisher scoring adds `sum (e^2 - v) / v^2 / sum 1 / v^2` to the
noise's variance. Each patch also has a factor for the field's variance, as storms and calms differ.
"""

import numpy as np
import pandas as pd

from pgd.geostat.stations.network import Stations
from pgd.screening.noise import PRIOR_READINGS

ROUNDS = 10  # of Fisher scoring; each solves every patch again
DAMPING = 0.8  # the share of a step that is taken, as all stations step at once
LEAST_VARIANCE = 1e-7  # keeps the patches' matrices invertible
PATCHES = 96  # stretches of the series, which bounds the time
MOVING_PATCHES = 24  # fewer, as each then needs its covariance worked out
PATCH_READINGS = 300  # about as many as a patch holds, at a cubic cost
LEAST_READINGS = 6  # for a station to differ from the others of its kind
# The next three were chosen on validation months, by `benchmarks.station_thresholds`.
SPIKE = 20.0  # a reading is left out if its squared error is this multiple of its station's usual one
EVIDENCE = 2.0  # a station differs from its kind by what passes this many standard errors
MODEL_ERROR = 0.3  # those allow for this share of error in the field's local variance, or it would pass for noise


def estimate_noise(network: Stations, end: int) -> np.ndarray:
    """Each station's normalised noise variance, from the cases before `end`. NaN for a kind without readings."""
    if not any(np.isnan(case.readings.sigma).any() for case in network.cases[:end]):
        return np.full(len(network), np.nan)
    usual = np.mean([len(stations) for stations in network.stations[:end]])
    times = int(np.clip(PATCH_READINGS // usual, 3, 24)) if network.model.horizon else 1
    patches = list(network.patches(end, times, PATCHES if network.repeats(end) else MOVING_PATCHES))
    if not patches:
        return np.full(len(network), np.nan)
    stations = np.concatenate([patch.stations for patch in patches])
    unstated = np.concatenate([patch.observation.noise.isnan().numpy() for patch in patches])
    starts = np.cumsum([len(patch.stations) for patch in patches])[:-1]
    variance, factors, spikes = np.full(len(network), 1e-3), np.ones(len(patches)), np.zeros(len(stations))
    shared = variance.copy()
    for _ in range(ROUNDS):
        left_out = []
        for index, (patch, extra) in enumerate(zip(patches, np.split(spikes, starts), strict=True)):
            noise = patch.noise_variance(variance) + extra
            errors, variances = patch.leave_one_out(noise, factors[index])
            left_out.append([errors**2, np.maximum(variances - extra, LEAST_VARIANCE)])
            weights = errors / variances
            seen = (patch.observation.values[0].numpy() - noise * weights) @ weights
            expected = (1 - noise / variances).sum()
            factors[index] = (factors[index] * max(seen, 0) + PRIOR_READINGS) / (expected + PRIOR_READINGS)
        squares, variances = np.concatenate(left_out, 1)
        spikes = squares * _spiky(squares / variances, stations)
        kept = unstated & (spikes == 0)
        variance, shared = _step(network.group, variance, shared, stations[kept], squares[kept], variances[kept])
    return np.where(np.isin(network.group, network.group[stations[unstated]]), variance, np.nan)


def _spiky(scores: np.ndarray, stations: np.ndarray) -> np.ndarray:
    """From squared standard scores, whose median is 0.455 under a Gaussian."""
    of_station = pd.Series(scores).groupby(stations)
    usual = np.where(of_station.transform("size") >= LEAST_READINGS, of_station.transform("median"), np.median(scores))
    return scores > SPIKE * np.maximum(usual / 0.455, 1)


def _step(
    group: np.ndarray,
    variance: np.ndarray,
    shared: np.ndarray,
    stations: np.ndarray,
    squares: np.ndarray,
    variances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The next variance of each station, and the one that it shares with its `group`."""

    def total(weights: np.ndarray | None) -> np.ndarray:
        return np.bincount(stations, weights, len(variance))

    information = total(variances**-2) + 1e-30
    alone = variance + total((squares - variances) / variances**2) / information
    of_field = np.maximum(total(1 / variances) / information - variance, 0)
    uncertainty = 2 / information + (MODEL_ERROR * of_field) ** 2

    def departure(level: np.ndarray) -> np.ndarray:
        share = 1 - EVIDENCE**2 * uncertainty / np.maximum((alone - level) ** 2, 1e-300 + uncertainty)
        return (alone - level) * share.clip(0) * (total(None) >= LEAST_READINGS)

    level = shared
    for _ in range(ROUNDS):
        weights = 1 / (uncertainty + departure(level) ** 2)
        level = (np.bincount(group, weights * alone) / np.bincount(group, weights)).clip(LEAST_VARIANCE)[group]
    target = (level + departure(level)).clip(LEAST_VARIANCE)
    return variance + DAMPING * (target - variance), level
