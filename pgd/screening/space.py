"""Distances between sensors."""

import numpy as np

from pgd.domain import Domain


def in_space(domain: Domain, points: np.ndarray) -> np.ndarray:
    """Where distances tell neighbours: on the unit sphere, or in the unit box."""
    if not domain.spherical:
        return points / np.maximum(np.ptp(domain.bounds(), axis=0), 1e-300)
    longitude, latitude = np.deg2rad(points[:, :2]).T
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], 1)
