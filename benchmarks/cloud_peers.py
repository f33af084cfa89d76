"""The usual ways to fill cloudy images `(time, y, x)`, at some `pixels (n, 3)`. Each has settings to choose from."""

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

SPLINE_READINGS, SMOOTHINGS = 800, (1e1, 1e3, 1e5)
RANKS, SWEEPS = (1, 2, 3), 60
NEAREST, FURTHER, THINNING, LENGTHS, DAYS, NUGGET = 8, 12, 60, (15, 30, 60), 2, 0.05


def fills(images: np.ndarray, days: np.ndarray, pixels: np.ndarray) -> dict[str, list[np.ndarray]]:
    usual = levels_and_pattern(images)
    return {
        "each image's spline": [spline(images, pixels, smoothing) for smoothing in SMOOTHINGS],
        "the same, about the mean pattern": [
            usual[*pixels.T] + spline(images - usual, pixels, smoothing) for smoothing in SMOOTHINGS
        ],
        "iterated EOFs, as in DINEOF": [iterated_eofs(images, rank)[*pixels.T] for rank in RANKS],
        "local kriging in space and time": list(usual[*pixels.T] + local_kriging(images - usual, days, pixels)),
    }


def levels_and_pattern(images: np.ndarray) -> np.ndarray:
    """A level for each image plus a smoothed pattern, fitted in turn."""
    pattern, counts = np.zeros(images.shape[1:]), gaussian_filter(np.isfinite(images).sum(0).astype(float), 2)
    for _ in range(10):
        levels = np.nanmean(images - pattern, (1, 2), keepdims=True)
        pattern = gaussian_filter(np.nansum(images - levels, 0), 2) / np.maximum(counts, 1e-9)
    return levels + pattern


def spline(images: np.ndarray, pixels: np.ndarray, smoothing: float) -> np.ndarray:
    found = np.zeros(len(pixels))
    for time in np.unique(pixels[:, 0]):
        seen = np.random.default_rng(0).permutation(np.argwhere(np.isfinite(images[time])))[:SPLINE_READINGS]
        wanted = pixels[:, 0] == time
        found[wanted] = RBFInterpolator(seen, images[time][*seen.T], smoothing=smoothing)(pixels[wanted, 1:])
    return found


def iterated_eofs(images: np.ndarray, rank: int) -> np.ndarray:
    ever, mean = np.isfinite(images).any(0), np.nanmean(images)
    gaps, values = np.isnan(images[:, ever]), np.nan_to_num(images[:, ever] - mean)
    for kept in np.repeat(np.arange(1, rank + 1), SWEEPS):
        vectors = np.linalg.eigh(values @ values.T).eigenvectors[:, -kept:]
        values = np.where(gaps, vectors @ (vectors.T @ values), values)
    filled = images.copy()
    filled[:, ever] = values + mean
    return filled


def local_kriging(anomalies: np.ndarray, days: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """`(length, n)`, from the nearest pixels of that image and its two neighbours, and a thinned set further off."""
    found, rng = np.zeros((len(LENGTHS), len(pixels))), np.random.default_rng(0)
    for time in np.unique(pixels[:, 0]):
        wanted, parts = pixels[pixels[:, 0] == time], []
        for other in range(max(time - 1, 0), min(time + 2, len(days))):
            seen = np.insert(rng.permutation(np.argwhere(np.isfinite(anomalies[other]))), 0, other, axis=1)
            for some, count in ((seen, NEAREST), (seen[::THINNING], FURTHER)):
                parts.append(some[KDTree(some[:, 1:]).query(wanted[:, 1:], count)[1]])
        near = np.concatenate([*parts, wanted[:, None]], 1)
        distance = np.hypot(*(near[:, :, None, axis] - near[:, None, :, axis] for axis in (1, 2)))
        lag = np.abs(days[near[:, :, None, 0]] - days[near[:, None, :, 0]])
        for row, length in zip(found, LENGTHS, strict=True):
            kernel = np.exp(-distance / length - lag / DAYS)
            weights = np.linalg.solve(kernel[:, :-1, :-1] + NUGGET * np.eye(near.shape[1] - 1), kernel[:, :-1, -1:])
            row[pixels[:, 0] == time] = (weights[..., 0] * anomalies[*near[:, :-1].transpose(2, 0, 1)]).sum(1)
    return found
