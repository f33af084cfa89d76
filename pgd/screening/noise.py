"""What one field's readings say about their own noise, and about the size of their case.

The model is `y ~ N(0, factor (K + ratio I))`, with `K` the prior's covariance at the sensors. One eigendecomposition of
`K` gives the likelihood at every `ratio`, where `condition` would need a factorisation for each.
"""

from dataclasses import dataclass

import numpy as np

from pgd.errors import require

# The next three were chosen on validation months, by `benchmarks.thresholds`.
PRIOR_READINGS = 8  # the weight of the belief that `factor` is 1
EVIDENCE = 2.0  # the log-likelihood by which noise must beat no noise
EVIDENCE_PER_READING = 0.01  # added to that; noise that gains less would add about 1 % to the error
FLOOR = 1e-9  # of the eigenvalues, as a share of their mean; above the rounding of float64


def likeliest_noise(levels: np.ndarray, log_likelihoods: np.ndarray, readings: int) -> int:
    """Which of the `levels` of noise to take. Zero keeps its place unless another is clearly likelier."""
    return int(np.argmax(log_likelihoods - (EVIDENCE + EVIDENCE_PER_READING * readings) * (levels > 0)))


@dataclass
class Spectrum:
    """`K = vectors diag(values) vectors'`."""

    matrix: np.ndarray
    values: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Spectrum":
        require(np.isfinite(matrix).all(), "The prior's covariance is not finite. Copy it again, or train it anew.")
        values, vectors = np.linalg.eigh(matrix)
        return cls(matrix, np.maximum(values, FLOOR * max(values.mean(), FLOOR)), vectors)


@dataclass
class Fit:
    """`errors` are each reading less its prediction from the others, and `variances` theirs over `factor`."""

    ratio: float
    factor: float
    errors: np.ndarray
    variances: np.ndarray
    log_likelihood: float = 0.0


def fit_noise(spectrum: Spectrum, readings: np.ndarray, estimate: bool, stated: float = 0.0) -> Fit:
    """The `ratio` and `factor` of highest likelihood. Unless it is to `estimate` it, the noise's variance is `stated`.

    With `w = (K + ratio I)^-1 y`, reading `i` has the leave-one-out error `w_i / d_i` and variance `1 / d_i`, where
    `d` is that inverse's diagonal.
    """
    count, projected = len(readings), spectrum.vectors.T @ readings
    if stated and not estimate:
        factors = np.logspace(-2, 5, 141)
        ratios = stated / factors
    else:
        ratios = np.append(0, max(spectrum.values.mean(), FLOOR) * np.logspace(-9, 1.5, 127) if estimate else [])
    variances = spectrum.values + ratios[:, None]
    squares = (projected**2 / variances).sum(1) + PRIOR_READINGS
    if estimate or not stated:
        factors = squares / (count + PRIOR_READINGS)
    likelihood = -0.5 * (np.log(variances).sum(1) + (count + PRIOR_READINGS) * np.log(factors) + squares / factors)
    best = likeliest_noise(ratios, likelihood, count)
    diagonal = spectrum.vectors**2 @ (1 / variances[best])
    errors = spectrum.vectors @ (projected / variances[best]) / diagonal
    return Fit(ratios[best], factors[best], errors, 1 / diagonal, likelihood[best])
