"""Stations that lie to one side of what their neighbours predict: by a steady bias, or by a drift."""

from dataclasses import dataclass

import numpy as np
import torch

from pgd.geostat.stations.network import Patch, Stations
from pgd.screening.outliers import robust_std

PATCHES = 192  # the times that are examined, which bounds the cost
MOVING_PATCHES = 64  # fewer, as each then needs its covariance worked out
LEAST_TIMES = 6  # of a station, for a bias and a slope
MOST_ROUNDS = 5  # of leaving out the worst; each solves every patch again
# The next three were chosen on validation months, by `benchmarks.station_thresholds`.
FAULTY = 5.0  # standard deviations of a sound station's offset; 4 finds more faults, and as many false ones
SUSPECT = 2.0  # from here an offset counts as noise, though the station is not named
MANY_STATIONS = 20  # from here a fault must also stand out from the others, as all real ones differ from a grid


@dataclass
class Offsets:
    """A station is off by `bias + slope (step - middle)`, normalised, between the `first` and the `last` step."""

    bias: np.ndarray
    slope: np.ndarray
    middle: np.ndarray
    first: float
    last: float
    faulty: list[int]

    def at(self, stations: np.ndarray, step: float) -> np.ndarray:
        return self.bias[stations] + self.slope[stations] * (step - self.middle[stations])

    def describe(self, network: Stations, station: int, kept: bool) -> str:
        start, end = (network.scale[station] * self.at(np.array(station), step) for step in (self.first, self.last))
        if network.warped[station]:  # where the amounts are not in the field's units
            fault = "drifts" if self.slope[station] else "is biased"
            finding = f"{fault}, and reads too {'high' if end > 0 else 'low'}"
        elif self.slope[station]:
            finding = f"drifts, from {network.amount(station, start)} to {network.amount(station, end)}"
        else:
            finding = f"is biased, by {network.amount(station, start)}"
        action = "" if kept else " That counts as noise, unless you pass --keep_outliers."
        return f"{network.name(station)} {finding} against what the others predict.{action}"


def find_offsets(network: Stations, end: int, variance: np.ndarray) -> Offsets:
    """From the cases before `end`, and the stations' noise `variance`.

    A faulty station drags its neighbours' residuals the other way. So the worst are found first, and then left out.
    """
    offsets = Offsets(*np.zeros((3, len(network))), network.steps[0], network.steps[end - 1], [])  # type: ignore[call-arg, arg-type]
    regular = np.flatnonzero(np.bincount(np.concatenate(network.stations[:end])) >= LEAST_TIMES)
    patches = list(network.patches(end, 1, PATCHES if network.repeats(end) else MOVING_PATCHES)) if len(regular) else []
    if not patches:
        return offsets
    steps = np.unique([float(patch.covariance.times[0]) for patch in patches])
    correlation = network.model.dynamics.correlation(torch.from_numpy(steps[:, None] - steps)).numpy().clip(0)
    faulty = np.zeros(len(regular), bool)
    for round_ in range(MOST_ROUNDS + 1):
        errors, of_field, of_noise = _residuals(patches, steps, regular, np.nan_to_num(variance), regular[faulty])
        seen = of_field > 0
        counts = seen.sum(1, keepdims=True).clip(1)
        middle = seen @ steps[:, None] / counts
        centred = seen * (steps - middle)
        contrasts = np.stack([seen / counts, centred / (centred**2).sum(1, keepdims=True).clip(1e-12)])
        sizes, weights = (contrasts * errors).sum(2), contrasts * np.sqrt(of_field)
        sound = (weights @ correlation * weights + contrasts**2 * of_noise).sum(2)
        scores = np.abs(sizes) / np.sqrt(sound + 1e-30) * (counts[:, 0] >= LEAST_TIMES)
        wobbles = errors - seen * sizes[0, :, None] - centred * sizes[1, :, None]
        worst = _worst(np.hypot(*scores) / FAULTY * ~faulty, wobbles)
        if not worst or round_ == MOST_ROUNDS:
            break
        faulty[worst] = True
    usual = robust_std(scores, 1).clip(1)[:, None] if len(regular) >= MANY_STATIONS else 1
    faulty &= np.hypot(*(scores / usual)) > FAULTY
    of_suspects = 1 - SUSPECT**2 / scores.clip(SUSPECT) ** 2
    shares = np.where(faulty, [np.ones_like(scores[0]), scores[1] > SUSPECT], of_suspects)
    offsets.bias[regular], offsets.slope[regular] = sizes * shares
    offsets.middle[regular] = middle[:, 0]
    offsets.faulty = regular[faulty].tolist()
    return offsets


def _residuals(
    patches: list[Patch], steps: np.ndarray, regular: np.ndarray, variance: np.ndarray, ignored: np.ndarray
) -> np.ndarray:
    """`(3, station, step)`: the leave-one-out errors without their spikes, and the field's and the noise's variance."""
    table = np.zeros((3, len(regular), len(steps)))
    for patch in patches:
        noise, extra = patch.noise_variance(variance), 100.0 * np.isin(patch.stations, ignored)
        errors, variances = patch.leave_one_out(noise + extra)
        rows, column = np.isin(patch.stations, regular), np.searchsorted(steps, float(patch.covariance.times[0]))
        parts = np.stack([errors, np.maximum(variances - noise - extra, 1e-12), noise])
        table[:, np.searchsorted(regular, patch.stations[rows]), column] = parts[:, rows]
    for errors, seen in zip(table[0], table[1] > 0, strict=True):
        if seen.any():
            centre = np.median(errors[seen])
            reach = 4 * robust_std(errors[seen] - centre)
            errors[seen] = errors[seen].clip(centre - reach, centre + reach)
    return table


def _worst(scores: np.ndarray, wobbles: np.ndarray) -> list[int]:
    """Those with scores above one, but never two whose residuals move together, as the one may be the other's doing."""
    chosen: list[int] = []
    directions = wobbles / np.linalg.norm(wobbles, axis=1, keepdims=True).clip(1e-30)
    for index in np.argsort(-scores).tolist():
        alike = (np.abs(directions[chosen] @ directions[index]) > 0.2).any()
        if scores[index] > max(1, 0.6 * scores.max()) and not alike:
            chosen.append(index)
    return chosen
