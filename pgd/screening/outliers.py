"""Tells a faulty reading from a sound one of a real extreme.

Both lie far from what the other readings predict. A real extreme is one that the prior's own cases show too, or that
the neighbouring sensors lean towards.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pgd.domain import Domain
from pgd.domain.sphere import unit_vectors
from pgd.screening.noise import PRIOR_READINGS, Fit, Spectrum

# All but the last were chosen on validation months, by `benchmarks.thresholds`.
SUSPECT = 4.0  # standard deviations at which a reading leaves the fit, on trial
FAULTY = 5.0  # and at which it stays out
MOST_FAULTY = 0.2  # the largest share of the readings that may be faulty; the rest must be able to judge them
GAP = 1.6  # a fault is this many times further out than any cleared reading; fronts give a long tail with no gap
NEIGHBOURS = 7  # that may support a suspect; every pair of them is tried
LEANING_SHARE = 0.4  # a neighbour supports a suspect if it is off the same way, by this share of it
LEANING = 2.0  # and by this many standard deviations
BELIEVED_PAIR = 2.5  # two neighbours alone are believed within this many standard deviations of the whole field
MOST_ROUNDS = 12  # of leaving out suspects; each costs a new fit


@dataclass
class Judgement:
    """The `fit` of the readings that are `kept`. The `extremes` among them lie far out, and may be sound."""

    fit: Fit
    kept: np.ndarray
    extremes: np.ndarray


def judge(
    spectrum: Spectrum,
    readings: np.ndarray,
    points: np.ndarray,
    fit_of: Callable[[Spectrum, np.ndarray], Fit],
    fallible: np.ndarray,
    least_error: float,
    tail: float,
) -> Judgement:
    """Only the `fallible` readings may be faulty. `least_error` and `tail` are those of `Leeway`.

    A fault inflates the noise and so hides itself and others. Suspects therefore leave first, by a robust measure,
    and return unless the rest then miss them by far.
    """
    kept, extremes = np.ones(len(readings), bool), np.zeros(len(readings), bool)
    fit = whole = fit_of(spectrum, readings)

    def refit() -> Fit:
        return whole if kept.all() else fit_of(Spectrum.of(spectrum.matrix[kept][:, kept]), readings[kept])

    if len(readings) < PRIOR_READINGS:
        return Judgement(fit, kept, extremes)
    for _ in range(MOST_ROUNDS):
        scores = np.abs(fit.errors) / np.sqrt(fit.variances)
        scores *= (fallible[kept] & (np.abs(fit.errors) > least_error)) / max(robust_std(scores), 1e-12)
        if not scores.max() >= SUSPECT or (~kept).sum() >= MOST_FAULTY * len(readings):
            break
        kept[np.flatnonzero(kept)[_worst(scores, spectrum.matrix[kept][:, kept])]] = False
        fit = refit()
    if kept.all():
        return Judgement(fit, kept, extremes)

    precision = spectrum.vectors / (spectrum.values + fit.ratio) @ spectrum.vectors.T
    suspects = np.flatnonzero(~kept)
    errors, variances = _left_out(precision, readings, suspects.tolist())
    # The fit of the calm rest is too sure of itself, so the margin for tails is at least the prior's own.
    margin = (tail**2 - 1) * max(fit.factor, 1) * np.maximum(variances - fit.ratio, 0)
    scores, limit = np.abs(errors) / np.sqrt(fit.factor * variances + margin), FAULTY
    for score in np.sort(scores):
        limit = max(limit, GAP * score) if score < limit else limit
    faulty = (scores >= limit) & (np.abs(errors) >= least_error)
    for suspect in suspects.tolist():
        if not faulty.any():
            break
        nearest = np.linalg.norm(points - points[suspect], axis=1).argsort()[: NEIGHBOURS + 1]
        near = nearest[nearest != suspect].tolist()
        faulty &= ~np.isin(suspects, _supporters(precision, readings, near, suspects.tolist(), suspect, fit.factor))
    kept[suspects[~faulty]] = True
    extremes[suspects[~faulty & (errors**2 > (2 * FAULTY) ** 2 * max(fit.factor, 1) * variances)]] = True
    return Judgement(fit if faulty.all() else refit(), kept, extremes)


def robust_std(errors: np.ndarray, axis: int | None = None) -> np.ndarray:
    """About zero, from the median of their sizes."""
    return 1.48 * np.median(np.abs(errors), axis)


def _left_out(precision: np.ndarray, readings: np.ndarray, group: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The `group`'s readings less their prediction from all the others, `P_gg^-1 (P y)_g`, and its variances."""
    covariance = np.linalg.inv(precision[np.ix_(group, group)])
    return covariance @ (precision[group] @ readings), np.maximum(covariance.diagonal(), 1e-30)


def _supporters(
    precision: np.ndarray, readings: np.ndarray, near: list[int], suspects: list[int], suspect: int, factor: float
) -> list[int]:
    """The suspect with those `near` it that lean the same way, or nothing if they are too few.

    Neighbours are left out in pairs, or each would vouch for the other. Two suspects that are very far off need a third
    beside them, since two faults may lie side by side.
    """
    alone = _left_out(precision, readings, suspects)[0][suspects.index(suspect)]
    for pair in combinations(near, 2):
        group = list(dict.fromkeys([suspect, *pair, *suspects]))
        errors, variances = _left_out(precision, readings, group)
        share, far = errors / errors[0], errors**2 > LEANING**2 * factor * variances
        leaning = [group[at] for at in (1, 2) if far[at] and LEANING_SHARE < share[at] < 1 / LEANING_SHARE]
        if len(leaning) == 2 or set(leaning) - set(suspects) or (leaning and abs(alone) < BELIEVED_PAIR):
            return [suspect, *leaning]
    return []


def _worst(scores: np.ndarray, matrix: np.ndarray, most: int = 20) -> list[int]:
    """The highest scores, but never two of readings so alike that the one may be the other's doing."""
    chosen: list[int] = []
    std = np.sqrt(matrix.diagonal())
    for index in np.argsort(-scores)[:most].tolist():
        alike = (np.abs(matrix[index, chosen]) > 0.7 * std[index] * std[chosen]).any()
        if scores[index] >= max(SUSPECT, 0.7 * scores.max()) and not alike:
            chosen.append(index)
    return chosen


def in_space(domain: Domain, points: np.ndarray) -> np.ndarray:
    """Where distances tell neighbours: on the unit sphere, or in the unit box."""
    return unit_vectors(points) if domain.spherical else points / np.maximum(np.ptp(domain.bounds(), axis=0), 1e-300)
