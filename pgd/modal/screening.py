"""A second look at the readings, by modal diffusion. To a Gaussian, a hot spot looks like a fault or like noise."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgd.gaussian import condition
from pgd.inference.cases import Case
from pgd.modal.coefficients import quick_population
from pgd.modal.model import modal_of
from pgd.numerics.precision import plain_torch
from pgd.numerics.randomness import CaseNoise, generator
from pgd.observation import Observation
from pgd.screening.outliers import robust_std
from pgd.screening.screen import Screen

NOISE_LEVELS, FINER, FEW_READINGS = np.geomspace(0.001, 0.3, 6), np.geomspace(1 / 1.8, 1.8, 4), 40
"""In standard deviations. Up to so many readings share one level. More get a `FINER` second look, unless they are of
several fields or instruments, whose own levels the Gaussian has found."""
LEAST_READINGS, MOST_FAULTS, SUSPECT = 8, 3, 4.0
FAULTY, LEAST_LOG_DENSITY, PLAUSIBLE = 8.0, -15.0, -3.0
"""A fault is so many standard deviations from what the others predict, and has a log density below that given them,
while they themselves have at least that log evidence. A real extreme makes the others unsure, or unlikely too."""
JITTER = 1e-7


class Explained(NamedTuple):
    """Of some readings: their `log_density`, its excess over a Gaussian's, and the `mean` and `std` of all readings."""

    log_density: float
    log_evidence: float
    mean: Tensor
    std: Tensor


class ModalScreen(Screen):
    """Sets aside the faults that the Gaussian let pass, and estimates unstated noise anew."""

    @plain_torch()
    def __call__(self, case: Case) -> Case:
        screened, modal = super().__call__(case), modal_of(self.prior)
        if not (modal and 0 < len(screened.used) <= modal.most_readings):
            return screened
        screened, faults = self._with_noise(screened, case), np.zeros(len(case.readings), bool)
        for _ in range(0 if self.keep_outliers else MOST_FAULTS):
            if (suspect := self._suspect(screened, case)) is None:
                break
            alone = np.arange(len(faults)) == suspect
            known = faults | alone if case.excluded is None else faults | alone | case.excluded
            without = self._with_noise(super().__call__(replace(case, excluded=known)), case)
            if not self._is_faulty(without, suspect):
                break
            screened, faults = without, faults | alone
        if faults.any():
            screened.warnings.insert(0, self._outlier_warning(screened, faults))
        return screened

    def _with_noise(self, screened: Case, given: Case) -> Case:
        """The geometric mean of the levels, weighted by the readings' density. Few readings leave it near 2 %."""
        unstated, readings, used = np.isnan(given.readings.sigma), screened.readings, _used(screened)
        fields, many = np.unique(readings.field[unstated]), len(used) > FEW_READINGS
        mixed = len(fields) > 1 or (given.instruments is not None and np.ptp(given.instruments) > 0)
        if not unstated[used].any() or (many and mixed):
            return screened
        scale = self.prior.fit.scale.double().numpy()

        def at(level: float) -> Case:
            sigma = np.where(unstated, level * scale[readings.field], readings.sigma)
            return replace(screened, readings=replace(readings, sigma=sigma))

        def among(levels: np.ndarray) -> float:
            densities = torch.tensor([self._explain(at(level), used).log_density for level in levels])
            return float(np.exp(densities.softmax(0).numpy() @ np.log(levels)))

        level = among(among(NOISE_LEVELS) * FINER) if many else among(NOISE_LEVELS)
        screened.checks |= {f"noise/{self.prior.fields[channel]}": level * scale[channel] for channel in fields}
        return at(level)

    def _suspect(self, screened: Case, given: Case) -> int | None:
        """The reading that stands out once all are taken for so noisy that no fault can draw the fit to itself."""
        readings, used = screened.readings, _used(screened)
        fallible = given.readings.sigma[used] != 0
        if len(used) < LEAST_READINGS or not fallible.any():
            return None
        sigma = np.maximum(readings.sigma, NOISE_LEVELS[-1] * self.prior.fit.scale.numpy()[readings.field])
        blurred = replace(screened, readings=replace(readings, sigma=sigma))
        observation = self._observe(blurred)
        misfit = ((observation.values[0] - self._explain(blurred, used).mean) / observation.noise).abs().numpy()[used]
        worst = (misfit * fallible).argmax()
        return int(used[worst]) if misfit[worst] > SUSPECT * robust_std(misfit) else None

    def _is_faulty(self, without: Case, suspect: int) -> bool:
        used, value = _used(without), self._observe(without).values[0, suspect]
        others = self._explain(without, used)
        if others.log_evidence < PLAUSIBLE or abs(value - others.mean[suspect]) < FAULTY * others.std[suspect]:
            return False
        return self._explain(without, np.union1d(used, [suspect])).log_density < others.log_density + LEAST_LOG_DENSITY

    def _observe(self, case: Case) -> Observation:
        return self.prior.fit.observe([case.readings], self.grid, case.operator)

    def _explain(self, case: Case, rows: np.ndarray) -> Explained:
        modal, everywhere = modal_of(self.prior), self._observe(case)
        assert modal is not None
        observation = everywhere.select(torch.from_numpy(rows))
        found = quick_population(modal, observation, JITTER, CaseNoise([generator(case.key)], 1, 128))
        seen, weights = found.particles[0].double() @ modal.read(everywhere), found.log_weights[0].exp()
        mean, evidence = weights @ seen, float(found.log_evidence[0])
        variance = weights @ (seen - mean) ** 2 + modal.remainder.matrix(everywhere).diagonal() + everywhere.noise**2
        gaussian = condition(modal.whole, observation, JITTER).log_likelihood(observation.values)
        return Explained(float(gaussian) + evidence, evidence, mean, variance.sqrt())


def _used(screened: Case) -> np.ndarray:
    assert screened.excluded is not None
    return np.flatnonzero(~screened.excluded)
