"""What one field's readings say about themselves: their noise, how well the others predict each, and which are faulty.

The model is `y ~ N(0, factor (K + ratio I))`, with `K` the prior's covariance at the sensors plus any stated noise.
"""

from dataclasses import dataclass

import numpy as np

PRIOR_READINGS = 8
"""The belief that `factor` is 1 counts for so many readings."""
EVIDENCE, EVIDENCE_PER_READING = 2.0, 0.01
"""The log-likelihood by which noise must beat no noise. Noise that gains less would add about 1 % to the error."""
SUSPECT, FAULTY, MOST_FAULTY = 4.0, 5.0, 0.2
"""In standard deviations, before and after the suspects have left the fit; and the largest share that may be faulty."""
GAP = 1.6
"""A fault stands so many times further out than any reading that is cleared. Fronts give a long tail with no gap."""
FLOOR = 1e-9


@dataclass
class Spectrum:
    """`K = vectors diag(values) vectors'`."""

    matrix: np.ndarray
    values: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Spectrum":
        values, vectors = np.linalg.eigh(matrix)
        return cls(matrix, np.maximum(values, FLOOR * max(values.mean(), FLOOR)), vectors)


@dataclass
class Fit:
    """`errors` are each reading less its prediction from the others, and `variances` theirs over `factor`."""

    ratio: float
    factor: float
    errors: np.ndarray
    variances: np.ndarray


@dataclass(frozen=True)
class Caution:
    """A fault is at least `least_error` off, judged as if the field's own uncertainty were `tail` times wider."""

    least_error: float
    tail: float = 1.0


def fit_noise(spectrum: Spectrum, readings: np.ndarray, estimate: bool) -> Fit:
    """The `ratio` of highest marginal likelihood, with `factor` integrated out; zero unless `estimate`.

    With `w = (K + ratio I)^-1 y`, reading `i` has the leave-one-out error `w_i / d_i` and variance `1 / d_i`, where
    `d` is that inverse's diagonal.
    """
    count, projected = len(readings), spectrum.vectors.T @ readings
    ratios = np.append(0, max(spectrum.values.mean(), FLOOR) * np.logspace(-9, 1.5, 127) if estimate else [])
    variances = spectrum.values + ratios[:, None]
    squares = (projected**2 / variances).sum(1) + PRIOR_READINGS
    likelihood = -0.5 * (np.log(variances).sum(1) + (count + PRIOR_READINGS) * np.log(squares))
    best = int(np.argmax(likelihood - (EVIDENCE + EVIDENCE_PER_READING * count) * (ratios > 0)))
    diagonal = spectrum.vectors**2 @ (1 / variances[best])
    errors = spectrum.vectors @ (projected / variances[best]) / diagonal
    return Fit(ratios[best], squares[best] / (count + PRIOR_READINGS), errors, 1 / diagonal)


def without_faults(
    spectrum: Spectrum, readings: np.ndarray, estimate: bool, doubted: np.ndarray, caution: Caution
) -> tuple[Fit, np.ndarray]:
    """The fit of the readings that agree, and a mask of them. Only those that are `doubted` may be faulty.

    A fault inflates the noise and so hides itself and others. Suspects therefore leave first, by a robust measure,
    and return unless the rest then miss them by far.
    """
    kept, fit = np.ones(len(readings), bool), fit_noise(spectrum, readings, estimate)
    whole, least_error = fit, caution.least_error

    def refit() -> Fit:
        return whole if kept.all() else fit_noise(Spectrum.of(spectrum.matrix[kept][:, kept]), readings[kept], estimate)

    while len(readings) >= PRIOR_READINGS and (~kept).sum() < MOST_FAULTY * len(readings):
        scores = np.abs(fit.errors) / np.sqrt(fit.variances)
        scores = scores / max(1.48 * np.median(scores), 1e-12) * (doubted[kept] & (np.abs(fit.errors) > least_error))
        if scores.max() < SUSPECT:
            break
        kept[np.flatnonzero(kept)[_worst(scores, spectrum.matrix[kept][:, kept])]] = False
        fit = refit()
    if not kept.all():
        matrix = spectrum.matrix + max(fit.ratio, spectrum.values[0] if not fit.ratio else 0) * np.eye(len(readings))
        gain = np.linalg.solve(matrix[kept][:, kept], matrix[kept][:, ~kept])
        errors = np.abs(readings[~kept] - readings[kept] @ gain)
        variances = matrix.diagonal()[~kept] - (matrix[kept][:, ~kept] * gain).sum(0)
        # The fit of the calm rest is too sure of itself, so the margin for tails is at least the prior's own.
        margin = (caution.tail**2 - 1) * max(fit.factor, 1) * np.maximum(variances - fit.ratio, 0)
        scores, limit = errors / np.sqrt(fit.factor * np.maximum(variances, 1e-30) + margin), FAULTY
        for score in np.sort(scores):
            limit = max(limit, GAP * score) if score < limit else limit
        cleared = (scores < limit) | (errors < least_error)
        if cleared.any():
            kept[np.flatnonzero(~kept)[cleared]] = True
            fit = refit()
    return fit, kept


def _worst(scores: np.ndarray, matrix: np.ndarray, most: int = 20) -> list[int]:
    """The highest scores, but never two of readings so alike that the one may be the other's doing."""
    chosen: list[int] = []
    spread = np.sqrt(matrix.diagonal())
    for index in np.argsort(-scores)[:most].tolist():
        alike = (np.abs(matrix[index, chosen]) > 0.7 * spread[index] * spread[chosen]).any()
        if scores[index] >= max(SUSPECT, 0.7 * scores.max()) and not alike:
            chosen.append(index)
    return chosen
