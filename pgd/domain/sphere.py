"""Longitudes and latitudes, in degrees."""

import numpy as np


def unit_vectors(lonlat: np.ndarray) -> np.ndarray:
    """From `(..., 2)` to `(..., 3)`."""
    longitude, latitude = np.deg2rad(lonlat[..., 0]), np.deg2rad(lonlat[..., 1])
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)


def lonlat_of(vectors: np.ndarray, west: float) -> np.ndarray:
    """With longitudes from `west` on."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    longitude, latitude = np.rad2deg([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return np.stack([wrapped(longitude, west), latitude], -1)


def wrapped(longitudes: np.ndarray, west: float) -> np.ndarray:
    """Into the 360 degrees from `west` on. A number past 720 is no longitude, and stays."""
    return longitudes - 360 * np.floor((longitudes - west) / 360) * (np.abs(longitudes) <= 720)


def in_one_piece(lonlat: np.ndarray) -> np.ndarray:
    """A region that lies across the seam of its longitudes takes those of the other convention."""
    longitudes = lonlat[..., 0]
    other = wrapped(longitudes, 0 if longitudes.min() < 0 else -180)
    return np.stack([other, lonlat[..., 1]], -1) if np.ptp(other) < np.ptp(longitudes) - 90 else lonlat


def on_the_globe(lonlat: np.ndarray) -> np.ndarray:
    return (np.abs(lonlat[..., 0]) <= 720) & (np.abs(lonlat[..., 1]) <= 90.001)
