"""Stations over time: `python -m benchmarks.stations FILE.nc:TRAINING_TIMES`.

Noisy readings of the test times are made, and in half of the trials four stations are spoilt.
"""

import argparse
import warnings
from typing import Any

import numpy as np

from benchmarks.common import publish
from benchmarks.series import Archive
from pgd.geostat.stations.screening import check_stations
from pgd.reporting.tables import Table, mean_of
from pgd.screening.measured import read_for

NOISE, NOISY, BIAS, DRIFT, TRIALS, TIMES = 0.5, 2.5, 4.0, 8.0, 3, 360
FAULTS = ("biased", "drifts", "stuck")


def checked(archive: Archive, times: np.ndarray, count: int, seed: int, spoilt: bool) -> tuple[np.ndarray, list[str]]:
    """Each station's estimated noise, and the warnings. Stations 0 to 2 have the `FAULTS`, and 3 is noisy."""
    rng, table = np.random.default_rng(seed), archive.table(times, archive.nodes(count, seed))
    noise = np.where(spoilt & (np.arange(count) == 3), NOISY, NOISE)
    values = table[archive.name].to_numpy().reshape(-1, count) + noise * rng.standard_normal((len(times), count))
    if spoilt:
        values[:, 0] += BIAS
        values[:, 1] += np.linspace(0, DRIFT, len(times))
        values[len(times) // 2 :, 2] = values[len(times) // 2, 2]
    table[archive.name], table["station"] = (
        values.ravel().round(1),
        np.tile([f"S{n}" for n in range(count)], len(times)),
    )
    cases = check_stations(
        archive.prior, read_for(archive.prior, archive.prior.problem(), table, None).cases, False, False
    )
    first: Any = cases[0]
    by_name = dict(zip(first.stations, first.noise, strict=True))
    return np.array([by_name[f"S{n}"] for n in range(count)]), [line for case in cases for line in case.warnings]


def row(archive: Archive, count: int) -> list[Any]:
    sound, noisy, named, wrongly = [], [], np.zeros(3, int), 0
    for seed, times in enumerate(archive.stretches(TRIALS, TIMES)):
        wrongly += len(checked(archive, times, count, seed, False)[1])
        noise, said = checked(archive, times, count, seed, True)
        found = [any(f" S{n} " in line and fault in line for line in said) for n, fault in enumerate(FAULTS)]
        named, wrongly = named + found, wrongly + sum(line.split()[1] not in ("S0", "S1", "S2") for line in said)
        sound.append(np.median(noise[4:]))
        noisy.append(noise[3])
    shares = (f"{times} of {TRIALS}" for times in named)
    return [count, str(mean_of(sound)), str(mean_of(noisy)), *shares, f"{wrongly} of {TRIALS * (2 * count - 3)}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive")
    warnings.simplefilter("ignore")
    archive = Archive(parser.parse_args().archive)
    columns = ["stations", f"noise (is {NOISE})", f"noisy station (is {NOISY})", *FAULTS, "sound ones named"]
    publish("series_stations", Table("Stations over time", columns, [row(archive, count) for count in (50, 200)]))
