"""Screening for a prior with warped fields. It is done on the warped readings, and reported in the fields' units."""

import numpy as np
import torch

from pgd.domain import Domain
from pgd.errors import counted
from pgd.geostat.warps.stand_ins import StandIns, WarpedCase, stand_in, stand_in_alone
from pgd.geostat.warps.transform import warps_of
from pgd.geostat.warps.warp import Warp
from pgd.inference.cases import Case
from pgd.inference.file import Prior
from pgd.modal.model import modal_of
from pgd.modal.screening import ModalScreen
from pgd.numerics.precision import plain_torch
from pgd.screening.noise import EVIDENCE, EVIDENCE_PER_READING
from pgd.screening.outliers import robust_std
from pgd.screening.screen import POOR_COVERAGE, Screen, _named

RECORD = 1.5
"""A peak of a skewed field is believed up to so many times the archive's greatest distance from the bound."""
FEW_BEYOND = 2
"""So many readings beyond a bound may be faults. More are noise, and show its level."""


def screen_for(prior: Prior, grid: Domain, keep_outliers: bool = False) -> Screen:
    return (WarpedScreen if warps_of(prior) else ModalScreen if modal_of(prior) else Screen)(prior, grid, keep_outliers)


class WarpedScreen(Screen):
    """Noise that is not stated is taken to be even in the warped field, so that it grows with the rain, as a gauge's
    departure from its cell does. But if readings lie beyond a bound, it is even in the field's own units.
    """

    @plain_torch()
    def __call__(self, case: Case) -> Case:
        case = WarpedCase.of(case)
        for channel, warp in warps_of(self.prior).items():
            if len(rows := np.flatnonzero(case.measured.field == channel)):
                stand_in_alone(self.prior, case, rows, _noise_beyond(warp, case.measured.value[rows]))
        return super().__call__(case)

    def _field(self, case: Case, rows: np.ndarray, anomalies: np.ndarray) -> float:
        assert isinstance(case, WarpedCase) and case.excluded is not None
        channel, measured, said = int(case.readings.field[rows[0]]), case.measured, len(case.warnings)
        estimated, factor = np.isnan(case.readings.sigma), super()._field(case, rows, anomalies)
        if not (warp := warps_of(self.prior).get(channel)):
            return factor
        del case.warnings[said:]  # they speak of warped values
        case.excluded[rows[measured.sigma[rows] == 0]] = False
        self._keep_peaks(case, rows, warp)

        level = float(np.median(case.readings.sigma[rows[estimated[rows]]])) if estimated[rows].any() else 0.0
        unstated, kept = np.isnan(measured.sigma), rows[~case.excluded[rows]]
        nugget = np.where(estimated, case.readings.sigma, level * unstated)
        measured.sigma[rows[unstated[rows]]] = _noise_beyond(warp, measured.value[rows])
        found = self._stand_in(case, kept, warp, nugget)
        z, step = warp.forward(torch.from_numpy(measured.value[rows])), torch.from_numpy(nugget[rows])
        measured.sigma[rows] += (warp.inverse(z + step) - warp.inverse(z - step)).numpy() / 2
        if unstated[rows].any():
            case.checks[f"noise/{self.prior.fields[channel]}"] = _rms(measured.sigma[rows[unstated[rows]]])
        self._check(case, kept, warp, found)
        return found.factor

    def _stand_in(self, case: WarpedCase, rows: np.ndarray, warp: Warp, nugget: np.ndarray) -> StandIns:
        """The rough stand-ins may have passed for noise. If the readings do as well without, `nugget` is zeroed."""
        if not nugget[rows].any():
            return stand_in(self.prior, case, rows)
        y, without = warp.snap(torch.from_numpy(case.measured.value[rows])), stand_in(self.prior, case, rows)
        noisy = stand_in(self.prior, case, rows, nugget[rows])
        if noisy.log_score(warp, y) - without.log_score(warp, y) > EVIDENCE + EVIDENCE_PER_READING * len(rows):
            return noisy
        nugget[:] = 0
        return stand_in(self.prior, case, rows)

    def _keep_peaks(self, case: WarpedCase, rows: np.ndarray, warp: Warp) -> None:
        """One shower among dry gauges looks just like a fault, and is what its user cares about."""
        assert case.excluded is not None
        if np.isfinite(warp.high - warp.low):
            return
        channel, bound = int(case.readings.field[rows[0]]), warp.low if np.isfinite(warp.low) else warp.high
        name, extremes = self.prior.fields[channel], self.prior.parts["warps"].get_buffer("extremes")[channel]
        height = np.abs(case.measured.value[rows].clip(warp.low, warp.high) - bound)
        record = height > RECORD * float((extremes - bound).abs().max())
        peaks = rows[case.excluded[rows] & ~record & (height > np.median(height)) & (warp.power < 1)]
        case.excluded[peaks] = False
        if len(peaks):
            case.warnings.append(
                f"Kept {counted(len(peaks), 'reading')} of {name} far from what the others predict, since real "
                f"extremes look the same: {_named(case, peaks)}."
            )
        if len(records := rows[record & ~case.excluded[rows]]):
            case.warnings.append(
                f"The archive's {name} runs from {extremes[0]:.3g} to {extremes[1]:.3g}, far short of "
                f"{_named(case, records)}. Check the units, or train on cases like this one."
            )

    def _check(self, case: WarpedCase, rows: np.ndarray, warp: Warp, found: StandIns) -> None:
        """How well each reading is predicted from the others."""
        readings = case.measured.select(rows)
        name, quantiles = self.prior.fields[readings.field[0]], torch.special.ndtri(torch.arange(1, 20).double() / 20)
        predicted = warp.inverse(found.mean[:, None] + found.std[:, None] * quantiles).numpy()
        observation = self.prior.fit.observe([readings], self.grid, case.operator)
        usual, margin = (
            observation.read(self.prior.mean()[None])[0].numpy(),
            1.645 * readings.sigma + 1e-6 * found.std.numpy(),
        )
        covered = np.mean((predicted[:, 0] - margin <= readings.value) & (readings.value <= predicted[:, -1] + margin))
        case.checks |= {
            f"loo_rmse/{name}": _rms(predicted.mean(1) - readings.value),
            f"loo_baseline_rmse/{name}": _rms(usual - readings.value),
            f"loo_coverage90/{name}": float(covered),
        }
        if covered < min(POOR_COVERAGE, 0.9 - 4 * np.sqrt(0.09 / len(rows))):
            case.warnings.append(
                f"Poor coverage: the prior's 90 % intervals hold {covered:.0%} of the readings of {name} when each is "
                "left out, so the error bars cannot be trusted. Check their units, places and noise."
            )

    def _outlier_warning(self, case: Case, outliers: np.ndarray) -> str:
        count = counted(int(outliers.sum()), "reading")
        return f"Set aside {count} that the others contradict: {_named(case, outliers)}. --keep_outliers keeps them."


def _noise_beyond(warp: Warp, values: np.ndarray) -> float:
    past = np.maximum(warp.low - values, values - warp.high)
    return float(robust_std(past[past > 0])) if (past > 0).sum() > FEW_BEYOND else 0.0


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
