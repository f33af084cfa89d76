"""Prepares measured readings: estimates unstated noise, sets faults aside, and checks the prior against the rest."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
import torch

from pgd.data.cases import Case, Readings
from pgd.errors import counted, listed, require
from pgd.gaussian.inverses import tiles_of
from pgd.numerics.precision import plain_torch
from pgd.pdes import Grid
from pgd.prior.file import Prior
from pgd.screening.noise import Caution, Spectrum, fit_noise, without_faults

TILE, CACHED_TILES = 1000, 16
ARCHIVE, SIMULATED = Caution(least_error=0.1), Caution(least_error=0.25, tail=2.5)
"""In standard deviations of the field. Walls and interfaces give true readings far out in a Gaussian fit's tails."""
LEAST_NOISE = 3e-4
"""In the same units. Less is the fit's own error, and below any sampler's nugget."""
POOR_COVERAGE = 0.7


class Screen:
    """Judges each field's readings by the prior's Gaussian fit of that field alone, `TILE` neighbours at a time."""

    def __init__(self, prior: Prior, grid: Grid, keep_outliers: bool = False) -> None:
        self.prior, self.grid, self.keep_outliers = prior, grid, keep_outliers
        self._spectra: dict[bytes, Spectrum] = {}

    @plain_torch()
    def __call__(self, case: Case) -> Case:
        """The case with every `sigma` known, and with its `aside`, `factor`, `checks` and `warnings`."""
        fit, readings = self.prior.fit, replace(case.readings, sigma=case.readings.sigma.copy())
        rows = np.arange(1, len(readings) + 1) if case.rows is None else case.rows
        observation = fit.observe([readings], self.grid, case.operator)
        mean = fit.normalise(self.prior.mean())[None].double()
        values, outside = (observation.values - observation.read(mean))[0].numpy(), observation.blind.numpy()
        require(not outside.all(), f"Case {case.name}: every reading lies on masked nodes. Check the coordinates.")
        aside = outside.copy()
        case = replace(case, readings=readings, excluded=aside, checks={}, warnings=[])
        factors = [
            self._field(case, np.flatnonzero((readings.field == channel) & ~outside), values)
            for channel in np.unique(readings.field[~outside & self.prior.fitted])
        ]
        readings.sigma[np.isnan(readings.sigma)] = 0
        case.factor = float(np.exp(np.log(factors or [1]).mean()))
        for which, cause in (
            (outside, "on masked nodes, outside the domain"),
            (aside & ~outside, "that the others contradict (--keep_outliers keeps them)"),
        ):
            if which.any():
                named = listed([f"row {row}" for row in np.unique(rows[which])], 20)
                case.warnings.insert(0, f"Set aside {counted(int(which.sum()), 'reading')} {cause}: {named}.")
        return case

    def _field(self, case: Case, own: np.ndarray, values: np.ndarray) -> float:
        """Fills in the case for the readings `own` of one field. Returns the factor that the sampler should apply."""
        assert case.excluded is not None
        readings, fit = case.readings, self.prior.fit
        channel = int(readings.field[own[0]])
        name, scale = self.prior.fields[channel], float(fit.scale[channel])
        unstated = own[np.isnan(readings.sigma[own])]
        if levels := fit.two_valued.get(channel):  # its noise shows as the distance from its two values
            distance = np.abs(readings.value[own, None] - levels).min(1)
            typical = 1.48 * float(np.median(distance))
            readings.sigma[unstated] = typical if typical > 1e-4 * scale else 0
        found: dict[str, list[np.ndarray]] = defaultdict(list)
        for tile in map(torch.Tensor.numpy, tiles_of(torch.tensor(own), torch.tensor(readings.points), TILE)):
            sigma = readings.sigma[tile] / scale
            spectrum = self._spectrum(case, readings.select(tile), np.nan_to_num(sigma))
            estimate = bool(np.isnan(sigma).any())
            if levels:
                beyond = np.abs(readings.value[tile] - sum(levels) / 2) - (levels[1] - levels[0]) > 6 * scale * sigma
                result, kept = fit_noise(spectrum, values[tile], False), np.ones(len(tile), bool)
                case.excluded[tile] = (
                    beyond & np.isin(tile, unstated) & (beyond.mean() < 0.2) & (not self.keep_outliers)
                )
            else:
                doubted = (sigma != 0) & (not self.keep_outliers)
                caution = ARCHIVE if self.prior.archive else SIMULATED
                result, kept = without_faults(spectrum, values[tile], estimate, doubted, caution)
                case.excluded[tile] = ~kept
            # Only an archive's draws take the factor, so only there may it widen the intervals that are checked.
            factor = result.factor if estimate and (self.prior.archive or result.ratio) else 1.0
            found["covered"].append(result.errors**2 <= 1.645**2 * factor * result.variances + 1e-10)
            found["errors"].append(result.errors)
            found["anomalies"].append(values[tile][kept])
            found["estimates"].append(np.array([[math.sqrt(result.ratio * result.factor), factor]]))
        covered, errors, anomalies, estimates = map(np.concatenate, found.values())
        noise, factor = np.median(estimates, 0)
        if noise < LEAST_NOISE and not self.prior.archive:
            noise, factor = 0.0, 1.0
        readings.sigma[own] = np.where(np.isnan(readings.sigma[own]), scale * noise, readings.sigma[own])
        if len(unstated):
            case.checks[f"noise/{name}"] = float(readings.sigma[unstated[0]])
        case.checks |= {
            f"loo_rmse/{name}": scale * float(np.sqrt(np.mean(errors**2))),
            f"loo_baseline_rmse/{name}": scale * float(np.sqrt(np.mean(anomalies**2))),
            f"loo_coverage90/{name}": float(covered.mean()),
        }
        if not levels and covered.mean() < min(POOR_COVERAGE, 0.9 - 4 * math.sqrt(0.09 / len(covered))):
            remedy = (
                "Check their units and places" if len(unstated) else "Leave their noise unstated, to have it estimated"
            )
            case.warnings.append(
                f"Poor coverage: the 90 % intervals hold {covered.mean():.0%} of the readings of {name} when each is "
                f"left out, so the error bars are too narrow. {remedy}."
            )
        return float(factor)

    def _spectrum(self, case: Case, readings: Readings, sigma: np.ndarray) -> Spectrum:
        key = b"".join(array.tobytes() for array in (readings.layout(), sigma))
        if key not in self._spectra:
            if len(self._spectra) == CACHED_TILES:
                self._spectra.popitem()
            observation = self.prior.fit.observe([readings], self.grid, case.operator)
            matrix = self.prior.gaussian(case).covariance.matrix(observation).numpy()
            self._spectra[key] = Spectrum.of(matrix + np.diag(sigma**2))
        return self._spectra[key]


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
