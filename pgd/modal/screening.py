"""A second look at the readings, by modal diffusion. To a Gaussian, a hot spot looks like a fault or like noise."""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgd.gaussian import condition
from pgd.inference import Case
from pgd.modal.coefficients import JITTER, UNLIKE_TRAINING, quick_population
from pgd.modal.nearby import with_detail
from pgd.numerics import CaseNoise, generator
from pgd.screening.findings import Findings
from pgd.screening.outliers import in_space, robust_std
from pgd.screening.screen import Screen

if TYPE_CHECKING:
    from pgd.modal.model import ModalPrior

NOISE_LEVELS = np.geomspace(0.001, 0.3, 6)  # that are tried, in standard deviations
FEW_READINGS = 40  # these share one level; of more, each field and instrument keeps the Gaussian's
FINER = np.geomspace(1 / 1.8, 1.8, 4)  # between two such levels, for more readings of one kind
PARTICLES = 128
LEAST_READINGS = 8  # fewer cannot show a fault
MOST_FAULTS = 3  # bounds the time
SUSPECT = 4.0  # robust standard deviations, as for the Gaussian
# A real extreme makes the other readings unsure, or unlikely too, so a fault must pass all three of these.
FAULTY = 8.0  # standard deviations from what the others predict
LEAST_LOG_DENSITY = -15.0  # of the suspect, given the others
PLAUSIBLE = -3.0  # the least log evidence of the others
NEAREST = 3  # readings that show the feature on which a suspect stands: the corners of its triangle
SHARPER = 1.5  # times that feature's height, by which a peak may pass the modes'; held-out hot plates reached 0.9


class Explained(NamedTuple):
    """Of some readings: their `log_density`, its excess over a Gaussian's, and the `mean` and `std` of all readings."""

    log_density: float
    log_evidence: float
    mean: Tensor
    std: Tensor


def second_look(modal: "ModalPrior", screen: Screen, findings: Findings) -> Findings:
    """Corrects the Gaussian's verdicts on faults and peaks, and estimates unstated noise anew."""
    if not 0 < len(findings.used) <= modal.most_readings:
        return findings
    given, unused, faults = findings.given, findings.case.excluded, np.zeros_like(findings.outliers)
    findings = _with_noise(modal, screen, findings)
    findings = _with_peaks(modal, screen, findings)
    for _ in range(0 if screen.keep_outliers else MOST_FAULTS):
        if (suspect := _suspect(modal, screen, findings)) is None:
            break
        faults = faults | (np.arange(len(faults)) == suspect)
        without = _with_noise(modal, screen, screen.by_gaussian(replace(given, excluded=faults | unused)))
        if (error := _error_of_fault(modal, screen, without, suspect)) is None:
            break
        if _is_peak(screen, without, suspect, error):
            findings.extremes[suspect] = True
            break
        findings = replace(without, judged=findings.judged, outliers=without.outliers | faults)
    return findings


def _with_peaks(modal: "ModalPrior", screen: Screen, findings: Findings) -> Findings:
    """Takes back the peaks among the Gaussian's outliers, and fits the case's size and noise again with them."""
    if not findings.outliers.any():
        return findings
    errors = screen.observe(findings.case).values[0] - _explain(modal, screen, findings.case, findings.used).mean
    peaks = np.array(
        [out and _is_peak(screen, findings, row, float(errors[row])) for row, out in enumerate(findings.outliers)]
    )
    if not peaks.any():
        return findings
    lenient, faults = copy.copy(screen), findings.outliers & ~peaks
    lenient.keep_outliers = True
    kept = lenient.by_gaussian(replace(findings.given, excluded=faults | findings.case.excluded))
    return _with_noise(modal, screen, replace(kept, judged=findings.judged, outliers=faults, extremes=peaks))


def _with_noise(modal: "ModalPrior", screen: Screen, findings: Findings) -> Findings:
    """The geometric mean of the levels, weighted by the readings' density. Few readings leave it near 2 %.

    Enough noise explains any case, so the network and its Gaussian compete, each over all the levels.
    """
    case, unstated, used = findings.case, findings.unstated, findings.used
    fields, many = np.unique(case.readings.field[unstated]), len(used) > FEW_READINGS
    mixed = len(fields) > 1 or (case.instruments is not None and np.ptp(case.instruments) > 0)
    if not unstated[used].any() or (many and mixed):
        return findings
    scale = screen.prior.fit.scale.double().numpy()

    def at(level: float) -> Case:
        return _with_sigma(case, np.where(unstated, level * scale[case.readings.field], case.readings.sigma))

    def among(levels: np.ndarray) -> float:
        explained = torch.tensor([_explain(modal, screen, at(level), used)[:2] for level in levels])
        by_network, by_gaussian = explained[:, 0], explained[:, 0] - explained[:, 1] + np.log(UNLIKE_TRAINING)
        densities = max(by_network, by_gaussian, key=lambda logs: float(logs.logsumexp(0)))
        return float(np.exp(densities.softmax(0).numpy() @ np.log(levels)))

    level = among(among(NOISE_LEVELS) * FINER) if many else among(NOISE_LEVELS)
    case.checks |= {f"noise/{screen.prior.fields[channel]}": level * scale[channel] for channel in fields}
    return replace(findings, case=at(level))


def _suspect(modal: "ModalPrior", screen: Screen, findings: Findings) -> int | None:
    """The reading that stands out once all are taken for so noisy that no fault can draw the fit to itself."""
    readings, used = findings.case.readings, findings.used
    fallible = findings.given.readings.sigma[used] != 0
    if len(used) < LEAST_READINGS or not fallible.any():
        return None
    least = NOISE_LEVELS[-1] * screen.prior.fit.scale.numpy()[readings.field]
    blurred = _with_sigma(findings.case, np.maximum(readings.sigma, least))
    observation, mean = screen.observe(blurred), _explain(modal, screen, blurred, used).mean
    misfit = ((observation.values[0] - mean) / observation.noise).abs().numpy()[used]
    worst = (misfit * fallible).argmax()
    return int(used[worst]) if misfit[worst] > SUSPECT * robust_std(misfit) else None


def _error_of_fault(modal: "ModalPrior", screen: Screen, without: Findings, suspect: int) -> float | None:
    """The suspect less what the others predict, or None if the network finds no fault in it."""
    others = _explain(modal, screen, without.case, without.used)
    error = float(screen.observe(without.case).values[0, suspect] - others.mean[suspect])
    if others.log_evidence < PLAUSIBLE or abs(error) < FAULTY * others.std[suspect]:
        return None
    together = _explain(modal, screen, without.case, np.union1d(without.used, [suspect]))
    return error if together.log_density < others.log_density + LEAST_LOG_DENSITY else None


def _is_peak(screen: Screen, without: Findings, suspect: int, error: float) -> bool:
    """Whether the suspect is the highest or lowest reading, and its `error` goes the way that those round it go.

    The modes round off a sharp peak, by an amount that grows with its height. The remainder has one variance for all
    cases, so just there the network is too sure of itself.
    """
    readings, anomalies = without.case.readings, without.anomalies
    others = without.used[readings.field[without.used] == readings.field[suspect]]
    places = in_space(screen.grid, readings.points)
    nearest = others[np.linalg.norm(places[others] - places[suspect], axis=1).argsort()[:NEAREST]]
    height = (np.sign(error) * anomalies[nearest]).max(initial=0)
    beyond_all = (np.sign(error) * (readings.value[suspect] - readings.value[others]) > 0).all()
    return bool(beyond_all and abs(error) < SHARPER * height)


def _with_sigma(case: Case, sigma: np.ndarray) -> Case:
    return replace(case, readings=replace(case.readings, sigma=sigma))


def _explain(modal: "ModalPrior", screen: Screen, case: Case, rows: np.ndarray) -> Explained:
    everywhere = screen.observe(case)
    observation = everywhere.select(torch.from_numpy(rows))
    population = quick_population(modal, observation, noise := CaseNoise([generator(case.key)], 1, PARTICLES))
    z, weights = population.particles[0].double(), population.log_weights[0].exp()
    z = with_detail(modal, z, observation.values, condition(modal.remainder, observation, JITTER), noise)
    seen = z @ modal.read(everywhere, z.shape[1])
    mean, evidence = weights @ seen, float(population.log_evidence[0])
    variance = weights @ (seen - mean) ** 2 + modal.remainder.matrix(everywhere).diagonal() + everywhere.noise**2
    gaussian = condition(modal.whole, observation, JITTER).log_likelihood(observation.values)
    return Explained(float(gaussian) + evidence, evidence, mean, variance.sqrt())
