"""Draws of a Gaussian vector of which only the signs are known."""

import numpy as np
from scipy.special import ndtr, ndtri


def given_signs(covariance: np.ndarray, signs: np.ndarray, rng: np.random.Generator, sweeps: int = 300) -> np.ndarray:
    """One Gibbs chain for each row of `signs (chain, M)`; returns their last states."""
    precision, signs = np.linalg.inv(covariance), np.ascontiguousarray(signs.T)
    spread, state = precision.diagonal() ** -0.5, signs * np.sqrt(covariance.diagonal())[:, None]
    for _ in range(sweeps):
        # Signs say nothing of the length, along which single-site moves are slowest, so it is drawn whole.
        state *= np.sqrt(rng.chisquare(len(state), state.shape[1]) / (state * (precision @ state)).sum(0))
        for site, uniform in enumerate(rng.random(state.shape)):
            centre = signs[site] * (state[site] / spread[site] - spread[site] * (precision[site] @ state))
            state[site] = signs[site] * spread[site] * (centre - ndtri(np.maximum(uniform * ndtr(centre), 1e-300)))
    return state.T
