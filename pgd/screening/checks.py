"""The checks that every prior runs. They judge each field's readings by the prior's Gaussian of that field alone."""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch

from pgd.gaussian.inverses import tiles_of
from pgd.screening.findings import Findings
from pgd.screening.noise import fit_noise
from pgd.screening.outliers import in_space, judge, robust_std
from pgd.screening.skill import are_unrelated, expected_errors
from pgd.screening.strange import strangeness

if TYPE_CHECKING:
    from pgd.screening.screen import Screen

WHOLE = 600  # readings that are judged together, as the cost is cubic
TILE = 300  # neighbours that are judged together, where there are more
MANY_GAUGES = 50  # of a warped field; on training days of rain, fewer often did no better than their own mean
LEAST_NOISE = 3e-4  # in standard deviations of a simulated field; less is the fit's own error


def check_size(screen: "Screen", findings: Findings) -> Findings:
    """Warns of readings that are off as a whole. Their variance factor then holds everywhere."""
    prior, case = screen.prior, findings.case
    for channel, rows in findings.by_field().items():
        name, scale = prior.fields[channel], float(prior.fit.scale[channel])
        if (size := prior.background.leeway(prior, name, case).size) is None:
            continue
        rows = rows if len(rows) <= WHOLE else rows[np.linspace(0, len(rows) - 1, TILE).astype(int)]
        values, variance = case.readings.value[rows], np.nan_to_num(case.readings.sigma[rows] / scale) ** 2
        expected = values - scale * findings.anomalies[rows]
        spectrum = screen.spectrum(case, rows, variance - variance.min())
        unit = None if prior.transform.changes(channel) else prior.units.get(name, "")
        if warning := strangeness(name, unit, values, expected, scale, spectrum, variance.min(), size):
            case.warnings.append(warning)
            case.everywhere = True
    return findings


def check_noise(screen: "Screen", findings: Findings) -> Findings:
    """Estimates the noise that is not stated, and finds the outliers and each field's variance factor."""
    prior, case = screen.prior, findings.case
    instruments = np.zeros(len(case.readings)) if case.instruments is None else case.instruments
    for channel, rows in findings.by_field().items():
        name, scale = prior.fields[channel], float(prior.fit.scale[channel])
        groups = (rows[instruments[rows] == instrument] for instrument in np.unique(instruments[rows]))
        tiles = [tile for group in groups for tile in _check_instrument(screen, findings, channel, group)]
        errors, anomalies, covered, covered_as_stated, factors, expected = map(np.concatenate, zip(*tiles, strict=True))
        if len(unstated := rows[findings.unstated[rows]]):
            case.checks[f"noise/{name}"] = float(np.median(case.readings.sigma[unstated]))
        findings.note_errors(name, scale * errors, scale * anomalies, covered.mean())
        findings.factors[channel] = float(np.median(factors))
        if channel not in prior.fit.two_valued:
            findings.coverage[channel] = covered_as_stated.mean()
            # Shuffled readings still share the pattern that the prior's mean lacks, so their own mean is tried too.
            values = case.readings.value[rows[~findings.outliers[rows]]] / scale
            showery = prior.transform.changes(channel) and len(rows) < MANY_GAUGES
            baselines = [anomalies] if showery else [anomalies, values - values.mean()]
            if are_unrelated(errors, expected, baselines):
                findings.unrelated.add(channel)
    np.nan_to_num(case.readings.sigma, copy=False)
    return findings


def _check_instrument(
    screen: "Screen", findings: Findings, channel: int, rows: np.ndarray
) -> list[tuple[np.ndarray, ...]]:
    """For readings that share their noise. Gives, for each tile, the kept readings' leave-one-out errors, anomalies,
    and whether they are covered with and without the variance factor; and for each reading that factor, and its
    `expected_errors` with no noise but what is stated.
    """
    prior, case, readings = screen.prior, findings.case, findings.case.readings
    leeway, scale = prior.background.leeway(prior, prior.fields[channel], case), float(prior.fit.scale[channel])
    if levels := prior.fit.two_valued.get(channel):
        _check_two_values(findings, rows, levels, scale, screen.keep_outliers)
    tiles, noises = [], []
    for part in tiles_of(torch.tensor(rows), torch.tensor(readings.points), WHOLE if len(rows) <= WHOLE else TILE):
        sigma = readings.sigma[tile := part.numpy()] / scale
        estimate = bool(np.isnan(sigma).any())
        # Only where the draws take the factor is noise that was stated kept apart from it.
        stated = sigma.min() ** 2 if leeway.vary_in_size and not estimate else 0.0
        verdict = judge(
            spectrum := screen.spectrum(case, tile, np.nan_to_num(sigma) ** 2 - stated),
            findings.anomalies[tile],
            in_space(screen.grid, readings.points[tile]),
            partial(fit_noise, estimate=estimate, stated=stated),
            (sigma != 0) & (not screen.keep_outliers) & (not levels),
            leeway.least_error,
            leeway.tail(len(rows)),
        )
        fit, factor = verdict.fit, verdict.fit.factor if leeway.vary_in_size or verdict.fit.ratio else 1.0
        findings.outliers[tile] |= ~verdict.kept
        findings.extremes[tile] = verdict.extremes & leeway.vary_in_size
        noises.append(math.sqrt(fit.ratio * fit.factor))
        covered = [
            fit.errors**2 <= 1.645**2 * (times * (fit.variances - fit.ratio) + factor * fit.ratio) + 1e-10
            for times in (factor, factor if estimate or case.noise is not None else 1.0)
        ]
        if prior.transform.changes(channel) and len(rows) >= MANY_GAUGES:
            # A dry gauge's stand-in has a noise that the gauge has not, which would excuse any errors.
            own_noise = np.where(case.as_measured().readings.sigma[tile] > 0, sigma, 0)
            expected = expected_errors(screen.spectrum(case, tile, own_noise**2), 0)
        else:
            expected = expected_errors(spectrum, stated)
        tiles.append(
            (fit.errors, findings.anomalies[tile][verdict.kept], *covered, np.full(len(tile), factor), expected)
        )
    noise = float(np.median(noises))
    readings.sigma[rows[np.isnan(readings.sigma[rows])]] = scale * noise * (leeway.vary_in_size or noise >= LEAST_NOISE)
    return tiles


def _check_two_values(
    findings: Findings, rows: np.ndarray, levels: tuple[float, float], scale: float, keep_outliers: bool
) -> None:
    """Such a field's noise shows as the distance from its two values, and a fault lies far beyond both."""
    readings, unstated = findings.case.readings, rows[findings.unstated[rows]]
    typical = float(robust_std(np.abs(readings.value[rows, None] - levels).min(1)))
    readings.sigma[unstated] = typical if typical > 1e-4 * scale else 0
    beyond = np.abs(readings.value - sum(levels) / 2) - (levels[1] - levels[0]) > 6 * readings.sigma
    findings.outliers[unstated] = beyond[unstated] & (beyond[rows].mean() < 0.2) & (not keep_outliers)
