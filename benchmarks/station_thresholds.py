"""Tries other thresholds for the stations of a series: `python -m benchmarks.station_thresholds AIR.nc`.

A case is a network of stations in one or all of three months that are held out of the training year. Its faults come in
several sizes, so that some lie near each threshold. Sizes are in kelvin.
"""

import argparse
import math
import warnings
from itertools import product
from typing import Any

import numpy as np

from benchmarks.alternatives import each, judge
from benchmarks.constants import OUT, held_out_months
from benchmarks.series import Archive
from pgd.geostat.stations.network import Stations
from pgd.geostat.stations.noise import estimate_noise
from pgd.geostat.stations.offsets import find_offsets
from pgd.geostat.stations.stuck import find_stuck
from pgd.screening.measured import read_for

MONTH = 120  # times
SPOILT = 3  # stations with each kind of fault
SPIKES = 0.002  # the share of the readings that are 20 K off
NOISE = [
    *each("geostat.stations.noise.SPIKE", 10.0, 40.0, math.inf),
    *each("geostat.stations.noise.EVIDENCE", 1.0, 3.0),
    *each("geostat.stations.noise.MODEL_ERROR", 0.0, 0.15, 0.6),
]
OFFSETS = [
    *each("geostat.stations.offsets.FAULTY", 4.0, 6.0),
    *each("geostat.stations.offsets.SUSPECT", 1.5, 3.0),
    *each("geostat.stations.offsets.MANY_STATIONS", math.inf),
]
STUCK = [
    *each("geostat.stations.stuck.LEAST_RUN", 3, 8),
    *each("geostat.stations.stuck.LEAST_ODDS", 1e-6, 1e-10),
]


class Network:
    """Noisy, rounded readings by `count` stations, the first few of which are spoilt.

    In every second network the sound ones have offsets too, as real stations differ from their cells.
    """

    def __init__(self, archive: Archive, times: np.ndarray, count: int, seed: int) -> None:
        rng, table = np.random.default_rng(seed), archive.table(times, archive.nodes(count, seed))
        kind, shape = np.arange(count) // SPOILT, (len(times), count)
        self.noise = np.where(kind == 0, rng.uniform(1, 3, count), rng.uniform(0.05, 1))
        model: Any = archive.prior.parts["time"]
        steps = model.clock.steps(archive.times[times].tolist())
        sizes, elapsed = rng.uniform(2, 8, count) * rng.choice([-1, 1], count), (steps - steps[0]) / np.ptp(steps)
        self.faulty, usual = (kind == 1) | (kind == 2), seed % 2 * 0.5 * rng.standard_t(4, count)
        self.offsets = usual + sizes * ((kind == 1) + 2 * (kind == 2) * elapsed[:, None])
        values = table[archive.name].to_numpy().reshape(shape) + self.offsets + self.noise * rng.standard_normal(shape)
        values, self.stuck = (values + 20 * (rng.random(shape) < SPIKES)).round(seed // 2 % 2), np.zeros(shape, bool)
        for station, length in zip(np.flatnonzero(kind == 3), (6, 15, 40), strict=True):
            start = rng.integers(len(times) - length)
            values[start : start + length, station] = values[start, station]
            self.stuck[start + 1 : start + length, station] = True
        table[archive.name], table["station"] = values.ravel(), np.tile([f"S{n}" for n in range(count)], len(times))
        prior, self.end = archive.prior, len(times)
        cases = read_for(prior, prior.problem(), table, None).cases
        self.order = np.array([int(name[1:]) for name in cases[0].stations])  # type: ignore[union-attr]
        self.stations = Stations(prior, model, cases)
        self.stations.excluded = list(self.stuck[:, self.order])
        self.variance = estimate_noise(self.stations, self.end)

    def noise_losses(self) -> dict[str, float]:
        """The mean error of the estimates, at stations with no bias or drift."""
        found = self.stations.scale * estimate_noise(self.stations, self.end) ** 0.5
        return {"error": np.abs(found - self.noise[self.order])[~self.faulty[self.order]].mean()}

    def offset_losses(self) -> dict[str, float]:
        """Stations wrongly named or not, and the sum of the stations' mean errors over the least offset."""
        found, everyone = find_offsets(self.stations, self.end, self.variance), np.arange(len(self.order))
        named, true = np.isin(everyone, found.faulty), self.offsets[:, self.order]
        errors = np.stack([self.stations.scale * found.at(everyone, step) for step in self.stations.steps]) - true
        faulty = self.faulty[self.order]
        return {
            "missed": (faulty & ~named).sum(),
            "false alarms": (named & ~faulty).sum(),
            "error": np.abs(errors).mean(0).sum() / 2,
        }

    def stuck_losses(self) -> dict[str, float]:
        """In readings."""
        found, true = np.stack(find_stuck(self.stations, False, False)[0]), self.stuck[:, self.order]
        return {"missed": (true & ~found).sum(), "false alarms": (found & ~true).sum()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("air")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    OUT.mkdir(parents=True, exist_ok=True)
    archive = held_out_months(args.air)
    designs = product((30, 80, 200), [*archive.stretches(3, MONTH), *archive.stretches(2, 3 * MONTH)])
    networks = [Network(archive, times, count, 100 * args.seed + n) for n, (count, times) in enumerate(designs)]
    judge("Stuck stations", [network.stuck_losses for network in networks], STUCK)
    judge("Offsets", [network.offset_losses for network in networks], OFFSETS)
    judge("Noise of stations", [network.noise_losses for network in networks], NOISE)
