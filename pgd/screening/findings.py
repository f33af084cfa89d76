"""What the checks find in a case's readings, and what the user is told of it."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from pgd.errors import counted, listed
from pgd.inference import Case, Prior
from pgd.inference.plausibility import rms
from pgd.screening.peak import peaks

POOR_COVERAGE = 0.7  # of 90 % intervals; the bar is lower still where few readings could miss it by chance
MOST_ROWS = 600  # more readings may be an image's pixels, which have no rows to look up


@dataclass
class Findings:
    """Of the `given` case, whose `sigma` is NaN where it is not stated. `case` has what is known so far.

    The arrays have an entry for each reading. `anomalies` are normalised, about the prior's mean. Of the readings that
    are `judged`, the `outliers` are to be set aside, and the `extremes` lie far out but may be sound. By channel,
    `factors` scale the prior's variance, and `coverage` is that of the 90 % intervals of readings left out in turn.
    The `unrelated` channels have readings that should predict one another, and do not. `unresolved` is the noise that
    a reading was given for what lies between the nodes.
    """

    given: Case
    case: Case
    anomalies: np.ndarray
    judged: np.ndarray
    outliers: np.ndarray
    extremes: np.ndarray
    unresolved: np.ndarray
    factors: dict[int, float] = field(default_factory=dict)
    coverage: dict[int, float] = field(default_factory=dict)
    unrelated: set[int] = field(default_factory=set)

    @property
    def unstated(self) -> np.ndarray:
        return np.isnan(self.given.readings.sigma)

    @property
    def used(self) -> np.ndarray:
        """The rows that are not set aside."""
        return np.flatnonzero(~(self.outliers | self.case.excluded))

    def by_field(self) -> dict[int, np.ndarray]:
        """The judged rows of each channel."""
        field = self.case.readings.field
        return {at: np.flatnonzero(self.judged & (field == at)) for at in np.unique(field[self.judged]).tolist()}

    def note_errors(self, name: str, errors: np.ndarray, anomalies: np.ndarray, covered: float) -> None:
        """Of a field's readings, each left out in turn, and in the field's units."""
        scores = {"loo_rmse": rms(errors), "loo_baseline_rmse": rms(anomalies), "loo_coverage90": float(covered)}
        self.case.checks |= {f"{score}/{name}": value for score, value in scores.items()}


def conclude(prior: Prior, findings: Findings) -> Case:
    """The screened case, with a warning for each kind of finding."""
    case = findings.case
    case.excluded = findings.outliers | case.excluded
    case.factor = float(np.exp(np.log([*findings.factors.values()] or [1]).mean()))
    for channel, rows in findings.by_field().items():
        name, covered = prior.fields[channel], findings.coverage.get(channel, 1.0)
        if len(extremes := rows[findings.extremes[rows] & ~findings.outliers[rows]]):
            case.warnings.append(
                f"Kept {counted(len(extremes), 'reading')} of {name} far from what the others predict, since real "
                f"extremes look the same: {named(case, extremes)}."
            )
        if channel in findings.unrelated:
            case.warnings.append(
                f"The readings of {name} predict one another hardly better than a mean does, though sensors "
                "so close should, so the map and its error bars cannot be trusted. Check that each value belongs to "
                "its place and time."
            )
        elif covered < min(POOR_COVERAGE, 0.9 - 4 * math.sqrt(0.9 * 0.1 / len(rows))):
            stated = not findings.unstated[rows].any()
            remedy = "Leave their noise unstated, to have it estimated" if stated else "Check their units and places"
            case.warnings.append(
                f"Poor coverage: the prior's 90 % intervals hold {covered:.0%} of the readings of {name} when each is "
                f"left out, so the error bars cannot be trusted. {remedy}."
            )
    if findings.outliers.any():
        case.warnings.insert(0, _outlier_warning(prior, case, findings.outliers))
    return case


def _outlier_warning(prior: Prior, case: Case, outliers: np.ndarray) -> str:
    changes = []
    for channel in np.unique(case.readings.field[outliers]).tolist():
        if not prior.transform.changes(channel):
            name, (without, including) = prior.fields[channel], peaks(prior, case, channel, outliers)
            unit = f" {prior.units.get(name, '')}".rstrip()
            changes.append(
                f"the peak of {name}, about {without:.4g}{unit}, would change by {including - without:+.2g}{unit}"
            )
    return (
        f"Set aside {counted(int(outliers.sum()), 'reading')} that the others contradict: {named(case, outliers)}. "
        f"If that is wrong, pass --keep_outliers{': ' if changes else ''}{' and '.join(changes)}."
    )


def named(case: Case, which: np.ndarray) -> str:
    """Some of the readings, by their rows in the user's table."""
    every_row = np.arange(1, len(case.readings) + 1) if case.rows is None else case.rows
    rows, first = np.unique(every_row[which], return_index=True)
    if len(every_row) <= MOST_ROWS:
        return listed([f"row {row}" for row in rows], 20)
    places = (", ".join(f"{value:.5g}" for value in point) for point in case.readings.points[which][first])
    return listed([f"row {row} at ({place})" for row, place in zip(rows, places, strict=True)], 20)


def describe_noise(cases: list[Case], units: dict[str, str]) -> str:
    """The estimated noise of each field, in a line; empty if none was estimated."""
    levels: dict[str, list[float]] = defaultdict(list)
    for case in cases:
        for key, value in case.checks.items():
            if key.startswith("noise/"):
                levels[key.removeprefix("noise/")].append(value)
    parts = []
    for name, values in levels.items():
        span = f" (the median; {min(values):.3g} to {max(values):.3g} over the cases)" if np.ptp(values) else ""
        level = f"{np.median(values):.3g} {units.get(name, '')}".strip() if any(values) else "0 (none shows)"
        parts.append(f"{name} {level}{span}")
    return f"noise, estimated from the readings: {', '.join(parts)}" if parts else ""
