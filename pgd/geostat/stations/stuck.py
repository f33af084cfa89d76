"""Stations that repeat one value while the field moves on."""

import numpy as np
import torch
from scipy.special import ndtr

from pgd.errors import counted
from pgd.gaussian.inverses import tiles_of
from pgd.geostat.stations.network import TILE, Stations

LEAST_RUN = 5  # equal readings before a station can be stuck; rounding alone makes shorter runs
LEAST_ODDS = 1e-8  # of a sound station repeating itself so; with more, real dry spells would pass for faults
AT_EXTREME = 1e-3  # a value within this share of the range from the archive's extremes may be a bound, as no rain is
LEAST_CHANCE = 0.03  # of a sound gauge at its bound, whatever the others read: showers miss some
SPELLS = 1.5  # dry days that count as one; the longest real spell of 15 training winters in Iberia has 5e-8
GAUGE_NOISE = 0.1  # a gauge's variance about its cell, as a share of the warped field's, for judging that chance


def find_stuck(network: Stations, past: bool, keep: bool) -> tuple[list[np.ndarray], list[tuple[int, str]]]:
    """Which readings of each case to set aside, and a warning for each station, with the case at which it first stuck.

    The odds of a repeat are the readings' resolution over the field's usual change; at a bound, as a blocked rain gauge
    is, they are its chance of being there. With `past`, a run is set aside from when it is known, and otherwise from
    its second reading.
    """
    model, count = network.model, len(network)
    std = network.covariance.spatial.as_fields(model.dynamics.variance.sqrt()[None]).double()
    low, high = network.ranges.numpy()[network.field].T
    (value, step), (length, start), odds = np.full((2, count), np.nan), np.zeros((2, count), int), np.ones(count)
    resolution, runs = np.full(network.group.max() + 1, np.inf), dict[tuple[int, int], list[int]]()
    for index, (case, stations) in enumerate(zip(network.cases, network.stations, strict=True)):
        values = case.readings.value
        changes, margin = np.abs(values - value[stations]), AT_EXTREME * (high - low)[stations]
        np.minimum.at(resolution, network.group[stations][changes > 0], changes[changes > 0])
        same = (changes == 0) & (np.abs(values - low[stations]) > margin) & (np.abs(values - high[stations]) > margin)
        at_bound = (changes == 0) & ~same & network.warped[stations]
        fresh, repeating = stations[~same & ~at_bound], stations[same]
        length[fresh], odds[fresh], start[fresh] = 0, 1, index + 1
        length[stations] += 1
        if same.any():
            kept = model.dynamics.correlation(torch.from_numpy(network.steps[index] - step[repeating])).numpy()
            usual = network.observe(index).read(std)[0].numpy()[same] * network.scale[repeating]
            change = np.abs(usual) * np.sqrt(2 * (1 - kept).clip(0))
            odds[repeating] *= (resolution[network.group[repeating]] / (2.5 * change + 1e-30)).clip(max=1)
        if at_bound.any():
            odds[stations[at_bound]] *= _chance_of_bound(network, index)[at_bound]
        value[stations], step[stations] = values, network.steps[index]
        for station in stations[(length[stations] >= LEAST_RUN) & (odds[stations] < LEAST_ODDS)].tolist():
            runs.setdefault((station, start[station]), [index, index])[1] = index
    stuck, first = [np.zeros(len(stations), bool) for stations in network.stations], dict[int, tuple[int, int]]()
    for (station, begun), (known, last) in runs.items():
        earliest, times = first.get(station, (begun, 0))
        for index in range(begun, last + 1):
            rows = network.stations[index] == station
            stuck[index] |= rows & (not keep) & (index >= known or not past)
            times += int(rows.any())
        first[station] = earliest, times
    return stuck, [_warning(network, station, begun, times, keep) for station, (begun, times) in first.items()]


def _chance_of_bound(network: Stations, index: int) -> np.ndarray:
    """For each reading of a warped field, the chance that the others give it of lying at its nearer bound.

    Where that is the likelier outcome it counts as 1, since dry days come in spells and would add up to a false alarm.
    """
    observation, prior, readings = network.anomalies(index), network.prior, network.cases[index].readings
    chance, mean = np.ones(len(readings)), prior.fit.physical(prior.gaussian(network.cases[index]).mean[None])
    usual = observation.read(mean.double())[0].numpy()
    for field, warp in network.warps.items():
        own = torch.from_numpy(readings.field == field) & ~observation.blind & (observation.values[0].abs() < 1e6)
        for rows in tiles_of(own.nonzero()[:, 0], observation.points, TILE) if own.any() else ():
            some, at, scale = observation.select(rows), rows.numpy(), float(prior.fit.scale[field])
            matrix = network.covariance.at_one_time(some).numpy()
            noise = np.nan_to_num(some.noise.numpy()) ** 2
            precision = np.linalg.inv(matrix + np.diag(noise + GAUGE_NOISE * matrix.diagonal() + 1e-9))
            anomalies, variance = some.values[0].numpy(), 1 / precision.diagonal()
            predicted = usual[at] + scale * (anomalies - variance * (precision @ anomalies))
            lower = readings.value[at] - warp.low < warp.high - readings.value[at]
            room = np.where(lower, predicted - warp.limits[0], warp.limits[1] - predicted)
            chance[at] = ndtr(-room / (scale * np.sqrt((variance - noise).clip(1e-12))))
    return np.where(chance < 0.5, chance.clip(LEAST_CHANCE) ** (1 / SPELLS), 1)


def _warning(network: Stations, station: int, begun: int, times: int, keep: bool) -> tuple[int, str]:
    index = next(index for index in range(begun, len(network.cases)) if station in network.stations[index])
    value = network.cases[index].readings.value[network.stations[index] == station][0]
    action = "" if keep else " Those readings are set aside, unless you pass --keep_outliers."
    return index, (
        f"{network.name(station)} is stuck at {network.amount(station, value, '.6g')}: from here it repeats itself "
        f"{counted(times, 'time')}.{action}"
    )
