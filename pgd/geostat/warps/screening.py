"""Screening's check of warped fields. The others judge rough stand-ins; this one refines them, in their own units.

Noise that is not stated is taken to be even in the warped field, so that it grows with the rain, as a gauge's departure
from its cell does. But if readings lie beyond a bound, it is even in the field's own units.
"""

import numpy as np
import torch
from torch import Tensor

from pgd.geostat.warps.stand_ins import StandIns, stand_in, stand_in_alone, warps_of, with_measured
from pgd.geostat.warps.warp import Warp
from pgd.inference import Case, Prior
from pgd.inference.plausibility import rms
from pgd.screening.findings import Findings, named
from pgd.screening.noise import likeliest_noise
from pgd.screening.outliers import robust_std
from pgd.screening.screen import Screen

RECORD = 1.5  # a peak is believed up to this multiple of the archive's greatest distance from the bound
FEW_BEYOND = 2  # readings beyond a bound that may be faults; more are noise, and show its level


def roughly_warped(prior: Prior, case: Case) -> Case:
    measured, case = case.as_measured().readings, with_measured(case)
    for channel, warp in warps_of(prior).items():
        if len(rows := np.flatnonzero(measured.field == channel)):
            stand_in_alone(prior, case, rows, _noise_beyond(warp, measured.value[rows]))
    return case


def check_in_own_units(extremes: Tensor, screen: Screen, findings: Findings) -> Findings:
    """`extremes (C, 2)` are the archive's least and greatest values."""
    prior, case, measured = screen.prior, findings.case, findings.case.as_measured().readings
    for channel, rows in findings.by_field().items():
        if not (warp := warps_of(prior).get(channel)):
            continue
        findings.outliers[rows[measured.sigma[rows] == 0]] = False
        _keep_peaks(findings, rows, warp, prior.fields[channel], extremes[channel])
        estimated, unstated, kept = findings.unstated, np.isnan(measured.sigma), rows[~findings.outliers[rows]]
        level = float(np.median(case.readings.sigma[rows[estimated[rows]]])) if estimated[rows].any() else 0.0
        measured.sigma[rows[unstated[rows]]] = _noise_beyond(warp, measured.value[rows])
        nugget = np.where(estimated, case.readings.sigma, level * unstated)
        nugget *= _is_noisy(prior, case, kept, warp, nugget[kept])
        nugget = np.hypot(nugget, findings.unresolved)
        stand_ins = stand_in(prior, case, kept, nugget[kept])
        z, step = warp.forward(torch.from_numpy(measured.value[rows])), torch.from_numpy(nugget[rows])
        measured.sigma[rows] += (warp.inverse(z + step) - warp.inverse(z - step)).numpy() / 2
        if unstated[rows].any():
            case.checks[f"noise/{prior.fields[channel]}"] = rms(measured.sigma[rows[unstated[rows]]])
        findings.factors[channel] = stand_ins.factor
        findings.coverage[channel] = _leave_one_out(screen, findings, kept, warp, stand_ins)
    return findings


def _is_noisy(prior: Prior, case: Case, rows: np.ndarray, warp: Warp, nugget: np.ndarray) -> bool:
    """The rough stand-ins may have passed for noise, so the readings are tried without it."""
    if not nugget.any():
        return False
    y = warp.snap(torch.from_numpy(case.as_measured().readings.value[rows]))
    scores = [stand_in(prior, case, rows, share * nugget).log_score(warp, y) for share in (0, 1)]
    return bool(likeliest_noise(np.array([0, 1]), np.array(scores), len(rows)))


def _keep_peaks(findings: Findings, rows: np.ndarray, warp: Warp, name: str, extremes: Tensor) -> None:
    """One shower among dry gauges looks just like a fault, and is what its user cares about."""
    if np.isfinite(warp.high - warp.low):
        return
    case, bound = findings.case, warp.low if np.isfinite(warp.low) else warp.high
    height = np.abs(case.as_measured().readings.value[rows].clip(warp.low, warp.high) - bound)
    record = height > RECORD * float((extremes - bound).abs().max())
    peaks = rows[findings.outliers[rows] & ~record & (height > np.median(height)) & (warp.power < 1)]
    findings.outliers[peaks], findings.extremes[peaks] = False, True
    if len(records := rows[record & ~findings.outliers[rows]]):
        case.warnings.append(
            f"The archive's {name} runs from {extremes[0]:.3g} to {extremes[1]:.3g}, far short of "
            f"{named(case, records)}. Check the units, or train on cases like this one."
        )


def _leave_one_out(screen: Screen, findings: Findings, rows: np.ndarray, warp: Warp, stand_ins: StandIns) -> float:
    """Notes how well the others predict each reading, and gives the coverage."""
    prior, case = screen.prior, findings.case.as_measured()
    readings, quantiles = case.readings.select(rows), torch.special.ndtri(torch.arange(1, 20).double() / 20)
    predicted = warp.inverse(stand_ins.mean[:, None] + stand_ins.std[:, None] * quantiles).numpy()
    usual, values = screen.observe(case, rows).read(prior.mean()[None])[0].numpy(), readings.value
    margin = 1.645 * readings.sigma + 1e-6 * stand_ins.std.numpy()
    covered = float(np.mean((predicted[:, 0] - margin <= values) & (values <= predicted[:, -1] + margin)))
    findings.note_errors(prior.fields[readings.field[0]], predicted.mean(1) - values, usual - values, covered)
    return covered


def _noise_beyond(warp: Warp, values: np.ndarray) -> float:
    past = np.maximum(warp.low - values, values - warp.high)
    return float(robust_std(past[past > 0])) if (past > 0).sum() > FEW_BEYOND else 0.0
