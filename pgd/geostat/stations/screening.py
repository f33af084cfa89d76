"""What a whole series says about its stations: each one's noise, and which are biased, drift or are stuck."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pgd.geostat.stations.network import Stations
from pgd.geostat.stations.noise import estimate_noise
from pgd.geostat.stations.offsets import Offsets, find_offsets
from pgd.geostat.stations.stuck import find_stuck
from pgd.inference import Case, Prior
from pgd.numerics import plain_torch

LEAST_TIMES = 4  # a shorter series has its noise estimated at each time
MOST_READINGS = 1500  # at a usual time; more tell their own noise well enough


@plain_torch()
def check_stations(prior: Prior, cases: Sequence[Case], past: bool, keep_outliers: bool) -> list[Case]:
    """For `cases` in the order of time: each with its stuck readings `excluded`, and with its `noise`.

    With `past`, a case is judged by itself and earlier ones alone. The estimates are then renewed whenever the series
    has doubled in length.
    """
    model = getattr(prior.background, "time", None)
    sizes = [len(case.readings) for case in (cases[:LEAST_TIMES] if past else cases)]
    if model is None or len(cases) < LEAST_TIMES or np.median(sizes) > MOST_READINGS:
        return list(cases)
    network = Stations(prior, model, cases)
    stuck, warnings = find_stuck(network, past, keep_outliers)
    network.excluded = [unfit | rows for unfit, rows in zip(network.excluded, stuck, strict=True)]
    ends = [LEAST_TIMES << power for power in range((len(cases) // LEAST_TIMES).bit_length())] if past else [len(cases)]
    checked = [replace(case, excluded=rows) for case, rows in zip(cases, stuck, strict=True)]
    said = set[int]()
    for end in ends:
        variance = estimate_noise(network, end)
        offsets = find_offsets(network, end, variance)
        for index in range(end - 1, min(2 * end - 1, len(cases))) if past else range(end):
            checked[index] = _with_noise(network, index, checked[index], variance, offsets, keep_outliers)
            for station in set(offsets.faulty).intersection(network.stations[index].tolist()) - said:
                said.add(station)
                warnings.append((index, offsets.describe(network, station, keep_outliers)))
    if past and ends[-1] < len(cases):  # the user still hears of what only the whole series shows
        offsets = find_offsets(network, len(cases), variance)
        warnings += [(-1, offsets.describe(network, station, True)) for station in sorted(set(offsets.faulty) - said)]
    for index, warning in warnings:
        checked[index].warnings = [*checked[index].warnings, warning]
    return checked


def _with_noise(
    network: Stations, index: int, case: Case, variance: np.ndarray, offsets: Offsets, keep_outliers: bool
) -> Case:
    """A station's offset counts as noise: always where that is estimated, and beside a stated one if it is a fault."""
    stations, stated = network.stations[index], case.readings.sigma
    scale, offset = network.scale[stations], offsets.at(stations, network.steps[index])
    faulty = np.isin(stations, offsets.faulty)
    if keep_outliers:
        offset = offset * ~faulty
    sigma = np.where(faulty & (stated > 0) & ~network.warped[stations], np.hypot(stated, scale * offset), stated)
    noise = scale * np.maximum(np.sqrt(variance[stations]), np.abs(offset))  # the estimate has taken in part of it
    estimated = (np.isnan(stated) & ~np.isnan(noise)).any()
    return replace(case, readings=replace(case.readings, sigma=sigma), noise=noise if estimated else None)
