"""Readings that are off as a whole: in other units, or of a case unlike the prior's."""

import math
from collections.abc import Iterator

import numpy as np

from pgd.screening.noise import Spectrum, fit_noise
from pgd.screening.outliers import robust_std

# The next four were chosen on validation months, by `benchmarks.thresholds`.
LEAST_SIZE = 1.6  # readings are strange if their typical anomaly passes this many of the prior's standard deviations,
MARGIN = 1.1  # and this multiple of any held-out case's,
SAMPLING = 2.0  # with `SAMPLING / sqrt(n)` more for the chance in `n` readings
EVIDENCE = 4.0  # the log-likelihood by which other units must beat noise, as several are tried
LEAST_SCALE = 1.25  # a scale nearer to 1 is no change of units, but a warm or a cold day
KINDS = (
    ("K", "degC", "degF"),
    ("Pa", "hPa", "kPa", "bar", "inHg", "psi"),
    ("m", "cm", "mm", "km", "ft", "in"),
    ("m/s", "cm/s", "km/h", "knot", "mph"),
    ("mm/day", "mm/h", "in/day", "mm/s"),
    ("1", "percent"),
)


def strangeness(
    name: str,
    unit: str | None,
    values: np.ndarray,
    expected: np.ndarray,
    scale: float,
    spectrum: Spectrum,
    noise_variance: float,
    usual_size: float,
) -> str:
    """A warning, if one is due. It names other units that would fit, unless the `values` have no `unit` of their own.

    The prior `expected` other values, and its field has the standard deviation `scale`.
    """

    def size(trial: np.ndarray) -> float:
        return float(
            robust_std((trial - expected) / scale / np.sqrt(spectrum.matrix.diagonal() + noise_variance + 1e-4))
        )

    def log_likelihood(trial: np.ndarray) -> float:
        return fit_noise(spectrum, (trial - expected) / scale, estimate=True).log_likelihood

    limit = max(LEAST_SIZE, MARGIN * usual_size) * (1 + SAMPLING / math.sqrt(len(values)))
    if not (typical := size(values)) > limit:
        return ""
    best, words = log_likelihood(values) + EVIDENCE, ""
    for candidates in (_known_units(unit or ""), _offset_or_scale(values, expected)):
        for description, slope, offset in candidates:
            trial = slope * values + offset
            likelihood = log_likelihood(trial) + len(values) * math.log(slope)
            if likelihood > best and size(trial) < limit:
                best, words = likelihood, description
        if words:
            break
    distance = f"they lie {typical:.2g} standard deviations from its mean"
    unlike = f"The readings of {name} are unlike the prior's archive: {distance}"
    if words and unit is not None:
        return f"{unlike}, and {words}. Check their units, and that the prior was trained on such cases."
    return f"{unlike}. Check their units, or train on cases like this one."


def _known_units(unit: str) -> Iterator[tuple[str, float, float]]:
    """Each usual unit of the same kind, with the slope and the offset that convert from it."""
    from pgd.data.units import conversion, same_unit

    for kind in KINDS if unit else KINDS[:1]:
        for ours in (known for known in kind if not unit or same_unit(known, unit)):
            for theirs in (other for other in kind if other != ours):
                if change := conversion(theirs, ours):
                    yield f"would fit if they were in {theirs} and the prior in {ours}", change.scale, change.offset


def _offset_or_scale(values: np.ndarray, expected: np.ndarray) -> Iterator[tuple[str, float, float]]:
    offset, ratio = float(np.median(values - expected)), float(values @ expected / max(expected @ expected, 1e-300))
    yield f"an offset of {offset:.3g} would explain them far better than noise does", 1.0, -offset
    if ratio > 0 and not 1 / LEAST_SCALE < ratio < LEAST_SCALE:
        yield f"a scale of {ratio:.3g} would explain them far better than noise does", 1 / ratio, 0.0
