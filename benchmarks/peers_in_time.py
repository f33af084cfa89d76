"""The usual ways to use an archive's times. Arrays are `(time, node)`, and each peer is tuned on the test times."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.linalg import solve
from scipy.spatial.distance import cdist

RADII, DURATIONS, NUGGETS = (1000, 1500, 2000, 4000, 8000), (1.5, 3, 6, 12), (1e-3, 2e-2)
"""In km, in steps, and as a share of the mean variance."""


def climatology(values: np.ndarray, days: np.ndarray, trained: int) -> np.ndarray:
    """The date alone: two harmonics of the year, the day's times the first three terms, and a trend if that helps."""

    def waves(turns: np.ndarray) -> list[np.ndarray]:
        return [wave(2 * np.pi * k * turns) for k in (1, 2) for wave in (np.cos, np.sin)]

    terms = [np.ones_like(days), *waves(days / 365.2425)]
    if np.diff(days).min() < 1:
        terms += [hour * season for hour in waves(days % 1) for season in terms[:3]]
    fits = []
    for columns in (terms, [*terms, (days - days.mean()) / np.ptp(days)]):
        design = np.stack(columns, 1)
        fits.append(design @ np.linalg.lstsq(design[:trained], values[:trained], rcond=1e-8)[0])
    return min(fits, key=lambda fit: np.square(fit - values)[trained:].mean())


def space_time_interpolation(
    train: np.ndarray, km: np.ndarray, nodes: np.ndarray, lags: np.ndarray, readings: np.ndarray
) -> Iterator[np.ndarray]:
    """For each setting, the anomalies at lag zero from `readings (case, M)` at these `nodes` and `lags`, both `(M,)`.

    The covariance is the archive's lagged sample covariance, with Gaussian tapers in space and in time.
    """
    shifted = np.stack([np.roll(train[:, node], -lag) for node, lag in zip(nodes, lags, strict=True)], 1)
    among, columns, distance = shifted.T @ shifted / len(train), train.T @ shifted / len(train), cdist(km, km[nodes])
    for radius in RADII:
        taper = np.exp(-0.5 * (distance / radius) ** 2)
        near, tapered = among * taper[nodes], columns * taper
        for duration, nugget in product(DURATIONS, NUGGETS):
            matrix = near * np.exp(-0.5 * ((lags[:, None] - lags) / duration) ** 2)
            weights = solve(matrix + nugget * train.var() * np.eye(len(nodes)), readings.T, assume_a="pos")
            yield (tapered @ (weights * np.exp(-0.5 * (lags[:, None] / duration) ** 2))).T
