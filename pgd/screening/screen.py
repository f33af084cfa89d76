"""Prepares a case's measured readings, by a list of checks. Each takes up what those before it have found."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torch import Tensor

from pgd.domain import Domain
from pgd.errors import counted, require
from pgd.inference import Case, Prior
from pgd.numerics import plain_torch
from pgd.observation import Observation
from pgd.screening.checks import check_noise, check_size
from pgd.screening.crowding import check_crowding
from pgd.screening.findings import Findings, conclude, named
from pgd.screening.noise import Spectrum

MOST_NOISE = 1e6  # in standard deviations of the field; more says as little
FURTHEST = 1e12  # in the same units; a reading further out would overflow, and is refused
TELLING_NOISE = 100.0  # a reading with more says nothing about the others, and is not judged
CACHED_TILES = 16  # enough for a fixed network of 4,800 sensors

Check = Callable[["Screen", Findings], Findings]
Matrix = Callable[[Observation], Tensor]  # a quicker way to `H C H'` than the covariance's own


class Screen:
    """Judges readings by the prior's Gaussian, then by its other models, and last in the fields' own units."""

    def __init__(self, prior: Prior, grid: Domain, keep_outliers: bool = False, matrix: Matrix | None = None) -> None:
        self.prior, self.grid, self.keep_outliers, self.matrix = prior, grid, keep_outliers, matrix
        self.checks: list[Check] = [check for part in (*prior.models, prior.transform) for check in part.checks()]
        self._spectra: dict[tuple[object, ...], Spectrum] = {}

    @plain_torch()
    def __call__(self, case: Case) -> Case:
        """The case with every `sigma` known, and with its `excluded`, `factor`, `checks` and `warnings`."""
        case = self.prior.transform.roughly(self.prior, case)
        if not len(case.readings):
            return replace(case, excluded=np.zeros(0, bool))
        findings = self.by_gaussian(case)
        for check in self.checks:
            findings = check(self, findings)
        return conclude(self.prior, findings)

    def by_gaussian(self, case: Case) -> Findings:
        """The checks that every prior runs."""
        return check_noise(self, check_size(self, check_crowding(self, self._begin(case))))

    def observe(self, case: Case, rows: np.ndarray | slice = slice(None)) -> Observation:
        return self.prior.fit.observe([case.readings.select(rows)], self.grid, case.operator)

    def spectrum(self, case: Case, rows: np.ndarray, noise_variance: np.ndarray) -> Spectrum:
        """Of the covariance of these readings. It is kept for later cases with the same sensors."""
        covariance = self.prior.gaussian(case).covariance
        key = covariance, case.operator, case.readings.select(rows).layout().tobytes(), noise_variance.tobytes()
        if key not in self._spectra:
            if len(self._spectra) == CACHED_TILES:
                self._spectra.popitem()
            matrix = (self.matrix or covariance.matrix)(self.observe(case, rows)).numpy()
            self._spectra[key] = Spectrum.of(matrix + np.diag(noise_variance))
        return self._spectra[key]

    def _begin(self, given: Case) -> Findings:
        """Sets aside the readings outside the domain, and takes any noise that their series has shown."""
        prior, field = self.prior, given.readings.field
        scale = prior.fit.scale.double().numpy()[field]
        sigma = np.minimum(given.readings.sigma, MOST_NOISE * scale)
        case = replace(given, readings=replace(given.readings, sigma=sigma), checks={}, warnings=list(given.warnings))
        observation, mean = self.observe(case), prior.gaussian(case).mean + getattr(prior.denoiser, "centre", 0)
        anomalies = (observation.values - observation.read(mean[None].double()))[0].numpy()
        outside = observation.blind.numpy()
        require(not outside.all(), f"Case {case.name}: every reading lies on masked nodes. Check the coordinates.")
        wild = ~outside & ~(np.abs(anomalies) < FURTHEST)
        require(
            not wild.any(),
            f"Case {case.name}: {named(case, wild)} lies impossibly far out. Check it, or pass --missing.",
        )
        if outside.any():
            where = f"on masked nodes, outside the domain: {named(case, outside)}"
            case.warnings.insert(0, f"Set aside {counted(int(outside.sum()), 'reading')} {where}.")
        case.excluded = outside.copy() if given.excluded is None else outside | given.excluded
        judged = ~case.excluded & ~(sigma > TELLING_NOISE * scale) & prior.fitted
        if case.noise is not None:
            np.copyto(sigma, case.noise, where=judged & np.isnan(sigma) & ~np.isin(field, list(prior.fit.two_valued)))
        return Findings(
            given, case, anomalies, judged, np.zeros_like(judged), np.zeros_like(judged), np.zeros(len(judged))
        )
