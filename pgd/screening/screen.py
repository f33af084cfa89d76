"""Prepares measured readings: estimates unstated noise, sets outliers aside, and checks the prior against the rest."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch

from pgd.domain import Domain
from pgd.errors import counted, listed, require
from pgd.gaussian.inverses import tiles_of
from pgd.geostat.covariance.space_time import SpaceTime
from pgd.geostat.gaps.members import member_of
from pgd.geostat.reach import in_space
from pgd.geostat.tails import size_of, tail_of
from pgd.inference.cases import Case, Readings
from pgd.inference.file import Prior
from pgd.numerics.precision import plain_torch
from pgd.screening.noise import Spectrum, fit_noise
from pgd.screening.outliers import Caution, judge, robust_std
from pgd.screening.peak import peaks
from pgd.screening.strange import strangeness

WHOLE, TILE, CACHED_TILES = 600, 300, 16
"""Up to `WHOLE` readings are judged together, and more in tiles of neighbours."""
LEAST_ERROR, SIMULATED = 0.1, Caution(least_error=0.25, tail=2.5)
"""In standard deviations of the field. Walls and interfaces give true readings far out in a Gaussian fit's tails."""
LEAST_NOISE, MOST_NOISE, FURTHEST = 3e-4, 1e6, 1e12
"""In the same units. Less noise is the fit's own error, and more says as little; a reading further out is refused."""
TELLING_NOISE = 100.0
"""A reading with more noise says nothing about the others, and is not judged."""
POOR_COVERAGE = 0.7


@dataclass
class Findings:
    """Of one field, in normalised units: for each reading that was kept, and for each tile its factor and count."""

    errors: list[np.ndarray] = field(default_factory=list)
    anomalies: list[np.ndarray] = field(default_factory=list)
    covered: list[np.ndarray] = field(default_factory=list)
    covered_as_stated: list[np.ndarray] = field(default_factory=list)
    factors: list[tuple[float, int]] = field(default_factory=list)
    extremes: list[int] = field(default_factory=list)


class Screen:
    """Judges the readings of each field and instrument by the prior's Gaussian model of that field alone.

    The `network` of a series has that model's covariance ready for its stations.
    """

    def __init__(self, prior: Prior, grid: Domain, keep_outliers: bool = False) -> None:
        self.prior, self.grid, self.keep_outliers = prior, grid, keep_outliers
        self.network: SpaceTime | None = None
        self._spectra: dict[tuple[object, ...], Spectrum] = {}

    @plain_torch()
    def __call__(self, case: Case) -> Case:
        """The case with every `sigma` known, and with its `excluded`, `factor`, `checks` and `warnings`."""
        if not len(case.readings):
            return replace(case, excluded=np.zeros(0, bool))
        fit, readings = self.prior.fit, case.readings
        scale = fit.scale.double().numpy()[readings.field]
        sigma = np.minimum(readings.sigma, MOST_NOISE * scale)
        observation = fit.observe([readings := replace(readings, sigma=sigma)], self.grid, case.operator)
        mean = self.prior.gaussian(case).mean + getattr(self.prior.denoiser, "centre", 0)
        anomalies, outside = (
            (observation.values - observation.read(mean[None].double()))[0].numpy(),
            observation.blind.numpy(),
        )
        require(not outside.all(), f"Case {case.name}: every reading lies on masked nodes. Check the coordinates.")
        unused = outside if case.excluded is None else outside | case.excluded
        case = replace(case, readings=readings, excluded=unused.copy(), checks={}, warnings=list(case.warnings))
        wild = ~outside & ~(np.abs(anomalies) < FURTHEST)
        require(
            not wild.any(),
            f"Case {case.name}: {_named(case, wild)} lies impossibly far out. Check it, or pass --missing.",
        )
        telling = ~unused & ~(sigma > TELLING_NOISE * scale) & self.prior.fitted
        factors = [
            self._field(case, np.flatnonzero((readings.field == channel) & telling), anomalies)
            for channel in np.unique(readings.field[telling])
        ]
        sigma[np.isnan(sigma)] = 0
        case.factor = float(np.exp(np.log(factors or [1]).mean()))
        if outside.any():
            where = f"on masked nodes, outside the domain: {_named(case, outside)}"
            case.warnings.insert(0, f"Set aside {counted(int(outside.sum()), 'reading')} {where}.")
        if (outliers := case.excluded & ~unused).any():
            case.warnings.insert(0, self._outlier_warning(case, outliers))
        return case

    def _field(self, case: Case, rows: np.ndarray, anomalies: np.ndarray) -> float:
        """Fills in the case for these `rows` of one field. Returns the factor that the sampler should apply."""
        channel, found = int(case.readings.field[rows[0]]), Findings()
        name, scale = self.prior.fields[channel], float(self.prior.fit.scale[channel])
        unstated = rows[np.isnan(case.readings.sigma[rows])]
        if case.noise is not None and channel not in self.prior.fit.two_valued:
            case.readings.sigma[unstated] = case.noise[unstated]
        warning, size = self._strangeness(case, rows, anomalies)
        instruments = np.zeros(len(rows)) if case.instruments is None else case.instruments[rows]
        for instrument in np.unique(instruments):
            self._instrument(case, rows[instruments == instrument], anomalies, found)
        covered, as_stated = (np.concatenate(part).mean() for part in (found.covered, found.covered_as_stated))
        if len(unstated):
            case.checks[f"noise/{name}"] = float(np.median(case.readings.sigma[unstated]))
        case.checks |= {
            f"loo_rmse/{name}": scale * float(np.sqrt(np.mean(np.concatenate(found.errors) ** 2))),
            f"loo_baseline_rmse/{name}": scale * float(np.sqrt(np.mean(np.concatenate(found.anomalies) ** 2))),
            f"loo_coverage90/{name}": float(covered),
        }
        case.warnings += filter(None, [warning])
        if found.extremes and self.prior.archive:
            case.warnings.append(
                f"Kept {counted(len(found.extremes), 'reading')} of {name} far from what the others predict, since "
                f"real extremes look the same: {_named(case, np.array(found.extremes))}."
            )
        poor = as_stated < min(POOR_COVERAGE, 0.9 - 4 * math.sqrt(0.09 / len(rows)))
        if poor and channel not in self.prior.fit.two_valued:
            remedy = (
                "Check their units and places" if len(unstated) else "Leave their noise unstated, to have it estimated"
            )
            case.warnings.append(
                f"Poor coverage: the prior's 90 % intervals hold {as_stated:.0%} of the readings of {name} when each "
                f"is left out, so the error bars cannot be trusted. {remedy}."
            )
        factors, counts = zip(*found.factors, strict=True)
        factor = float(np.median(np.repeat(factors, counts)))
        case.everywhere |= bool(warning)
        # A case unlike the archive differs most at large scales, which the factor hardly feels.
        return max(factor, size) if self.prior.archive else factor

    def _instrument(self, case: Case, rows: np.ndarray, anomalies: np.ndarray, found: Findings) -> None:
        """Estimates the noise of readings that share it, and marks their outliers."""
        assert case.excluded is not None
        readings, archive = case.readings, bool(self.prior.archive)
        channel, unstated = int(readings.field[rows[0]]), rows[np.isnan(readings.sigma[rows])]
        scale, levels = float(self.prior.fit.scale[channel]), self.prior.fit.two_valued.get(channel)
        caution = (
            Caution(LEAST_ERROR, tail_of(self.prior, self.prior.fields[channel], len(rows))) if archive else SIMULATED
        )
        if levels:  # its noise shows as the distance from its two values
            typical = float(robust_std(np.abs(readings.value[rows, None] - levels).min(1)))
            readings.sigma[unstated] = typical if typical > 1e-4 * scale else 0
            beyond = np.abs(readings.value - sum(levels) / 2) - (levels[1] - levels[0]) > 6 * readings.sigma
            case.excluded[unstated] = beyond[unstated] & (beyond[rows].mean() < 0.2) & (not self.keep_outliers)
        noises = []
        tiles = tiles_of(torch.tensor(rows), torch.tensor(readings.points), WHOLE if len(rows) <= WHOLE else TILE)
        for tile in map(torch.Tensor.numpy, tiles):
            sigma = readings.sigma[tile] / scale
            estimate = bool(np.isnan(sigma).any())
            # Only an archive's draws take the factor, so only there is noise that was stated kept apart from it.
            stated = sigma.min() ** 2 if archive and not estimate else 0.0
            spectrum = self._spectrum(case, readings.select(tile), np.nan_to_num(sigma) ** 2 - stated)
            fallible = (sigma != 0) & (not self.keep_outliers) & (not levels)
            fit_of = partial(fit_noise, estimate=estimate, stated=stated)
            verdict = judge(
                spectrum, anomalies[tile], in_space(self.grid, readings.points[tile]), fit_of, fallible, caution
            )
            fit, factor = verdict.fit, verdict.fit.factor if archive or verdict.fit.ratio else 1.0
            case.excluded[tile] |= ~verdict.kept
            noises.append(math.sqrt(fit.ratio * fit.factor))
            estimated = estimate or case.noise is not None
            for shares, times in ((found.covered, factor), (found.covered_as_stated, factor if estimated else 1.0)):
                variances = times * (fit.variances - fit.ratio) + (factor * fit.ratio)
                shares.append(fit.errors**2 <= 1.645**2 * variances + 1e-10)
            found.errors.append(fit.errors)
            found.anomalies.append(anomalies[tile][verdict.kept])
            found.factors.append((factor, len(tile)))
            found.extremes += tile[verdict.extremes].tolist()
        noise = float(np.median(noises))
        readings.sigma[rows[np.isnan(readings.sigma[rows])]] = scale * noise * (archive or noise >= LEAST_NOISE)

    def _strangeness(self, case: Case, rows: np.ndarray, anomalies: np.ndarray) -> tuple[str, float]:
        if len(rows) > WHOLE:
            rows = rows[np.linspace(0, len(rows) - 1, TILE).astype(int)]
        readings, prior = case.readings.select(rows), self.prior
        channel = int(readings.field[0])
        name, scale = prior.fields[channel], float(prior.fit.scale[channel])
        if (not prior.archive and name not in prior.units) or member_of(prior, case) is not None:
            return "", 0.0
        variance = np.nan_to_num(readings.sigma / scale) ** 2
        return strangeness(
            name,
            prior.units.get(name, ""),
            readings.value,
            lambda values: anomalies[rows] + (values - readings.value) / scale,
            self._spectrum(case, readings, variance - variance.min()),
            variance.min(),
            size_of(prior, name),
        )

    def _outlier_warning(self, case: Case, outliers: np.ndarray) -> str:
        changes = []
        for channel in np.unique(case.readings.field[outliers]).tolist():
            name, (without, including) = self.prior.fields[channel], peaks(self.prior, case, channel, outliers)
            unit = f" {self.prior.units.get(name, '')}".rstrip()
            changes.append(
                f"the peak of {name}, about {without:.4g}{unit}, would change by {including - without:+.2g}{unit}"
            )
        return (
            f"Set aside {counted(int(outliers.sum()), 'reading')} that the others contradict: "
            f"{_named(case, outliers)}. If that is wrong, pass --keep_outliers: {' and '.join(changes)}."
        )

    def _spectrum(self, case: Case, readings: Readings, noise_variance: np.ndarray) -> Spectrum:
        covariance = self.prior.gaussian(case).covariance
        key = covariance, case.operator, readings.layout().tobytes(), noise_variance.tobytes()
        if key not in self._spectra:
            if len(self._spectra) == CACHED_TILES:
                self._spectra.popitem()
            observation = self.prior.fit.observe([readings], self.grid, case.operator)
            matrix = (self.network.at_one_time if self.network else covariance.matrix)(observation).numpy()
            self._spectra[key] = Spectrum.of(matrix + np.diag(noise_variance))
        return self._spectra[key]


def _named(case: Case, which: np.ndarray) -> str:
    rows = np.arange(1, len(case.readings) + 1) if case.rows is None else case.rows
    found, first = np.unique(rows[which], return_index=True)
    if len(rows) <= WHOLE:
        return listed([f"row {row}" for row in found], 20)
    # So many readings may be an image's pixels, which have no rows to look up.
    places = (", ".join(f"{value:.5g}" for value in point) for point in case.readings.points[which][first])
    return listed([f"row {row} at ({place})" for row, place in zip(found, places, strict=True)], 20)


def describe_noise(cases: list[Case], units: dict[str, str]) -> str:
    """The estimated noise of each field, in a line; empty if none was estimated."""
    found: dict[str, list[float]] = defaultdict(list)
    for case in cases:
        for key, value in case.checks.items():
            if key.startswith("noise/"):
                found[key.removeprefix("noise/")].append(value)
    parts = []
    for name, values in found.items():
        span = f" (the median; {min(values):.3g} to {max(values):.3g} over the cases)" if np.ptp(values) else ""
        level = f"{np.median(values):.3g} {units.get(name, '')}".strip() if any(values) else "0 (none shows)"
        parts.append(f"{name} {level}{span}")
    return f"noise, estimated from the readings: {', '.join(parts)}" if parts else ""
