"""Tries other thresholds for faults, noise and units: `python -m benchmarks.thresholds AIR.nc SST.nc`.

All cases are cut from the training times, and are held out of the priors here. Faults and extremes come in several
sizes, so that some lie near each threshold. The sizes are in units of the field's typical anomaly.
"""

import argparse
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray
from scipy.stats import norm

import pgd
from benchmarks.alternatives import each, judge
from benchmarks.constants import MONTHS, OUT, held_out_months
from benchmarks.outliers import Archive, distances
from pgd.data.units import same_unit
from pgd.inference import Case
from pgd.screening.measured import read_for
from pgd.screening.screen import Screen

SST_MONTHS = 104  # for training
CASES = 10  # of each archive and number of sensors
Losses = Callable[[], dict[str, float]]

FAULTS = [
    *each("screening.outliers.SUSPECT", 3.0, 5.0),
    *each("screening.outliers.FAULTY", 4.0, 6.0),
    *each("screening.outliers.MOST_FAULTY", 0.1, 0.3),
    *each("screening.outliers.GAP", 1.0, 1.3, 2.0),
    *each("screening.outliers.NEIGHBOURS", 4, 10),
    *each("screening.outliers.LEANING_SHARE", 0.25, 0.55),
    *each("screening.outliers.LEANING", 1.5, 3.0),
    *each("screening.outliers.BELIEVED_PAIR", 0.0, 1.5, 4.0),
]
UNITS = [
    *each("screening.strange.LEAST_SIZE", 0.0, 1.3, 2.0),
    *each("screening.strange.MARGIN", 1.0, 1.3),
    *each("screening.strange.SAMPLING", 0.0, 1.0, 3.0),
    *each("screening.strange.EVIDENCE", 2.0, 8.0),
]
NOISE = [
    *each("screening.noise.PRIOR_READINGS", 4, 16),
    *each("screening.noise.EVIDENCE", 0.5, 4.0),
    *each("screening.noise.EVIDENCE_PER_READING", 0.0, 0.03),
]


def typical_anomaly(archive: Archive) -> float:
    return float(archive.prior.fit.scale[0])


def screener(archive: Archive, table: Any) -> Callable[[np.ndarray], Callable[[], Case]]:
    """For values at the `table`'s places: a function that screens them. All share the work on those places."""
    prior = archive.prior
    screen = Screen(prior, prior.grid)
    return lambda values: partial(
        screen, read_for(prior, prior.problem(), table.assign(**{archive.name: values}), None).cases[0]
    )


def fault_cases(archives: list[Archive]) -> Iterator[Losses]:
    """The losses are the readings that were wrongly kept or set aside. Every second case has heavy-tailed noise."""
    for archive, count, number in product(archives, (30, 100, 300), range(CASES)):
        table, rng, unit = archive.case()[:count], archive.rng, typical_anomaly(archive)
        noise = 0.2 * rng.standard_t(3, count) if number % 2 else 0.05 * rng.standard_normal(count)
        distance = distances(table)
        rank, size, none = distance.argsort().argsort(), rng.uniform(1.5, 6), np.zeros(count)
        signs, bump = rng.choice([-1, 1], count), np.exp(-0.5 * (distance / np.sort(distance)[2]) ** 2)
        changes = {  # of the field, and of the readings alone
            "sound": (none, none),
            "smooth extreme": (size / 2 * bump, none),
            "three extreme": (size / 2 * (rank < 3), none),
            "two extreme": (size / 2 * (rank < 2), none),
            "one fault": (none, size * signs * (rank < 1)),
            "three faults": (none, size * signs * (np.arange(count) < 3)),
            "two side by side": (none, size * signs * (rank < 2)),
        }
        of_values, sound = screener(archive, table), table[archive.name].to_numpy() + unit * noise
        runs = {name: (of_values(sound + unit * sum(pair)), pair[1] != 0) for name, pair in changes.items()}
        yield lambda runs=runs: {name: wrong_verdicts(run(), faulty) for name, (run, faulty) in runs.items()}  # type: ignore[misc]


def wrong_verdicts(case: Any, faulty: np.ndarray) -> int:
    return int((case.excluded != faulty[case.rows - case.rows.min()]).sum())


def unit_cases(archives: list[Archive]) -> Iterator[Losses]:
    """The loss is one for a false alarm, for an offset or a unit that is not named, and for one that is named though
    the readings are only noisy. Every second case has its sensors close together, where they share one anomaly.
    """
    for archive, count, number in product(archives, (3, 10, 50), range(4 * CASES)):
        table, rng, unit = archive.case(), archive.rng, typical_anomaly(archive)
        table = table.iloc[np.sort(distances(table).argsort()[: 3 * count]) if number % 2 else slice(None)][:count]
        of_values, values = screener(archive, table), table[archive.name].to_numpy()
        offset, noise = unit * rng.uniform(1.5, 4) * rng.choice([-1, 1]), rng.normal(0, unit * rng.uniform(2, 6), count)
        celsius = values - 273.15 * same_unit(archive.prior.units[archive.name], "K")
        runs = [of_values(one) for one in (values, values + offset, 1.8 * celsius + 32, values + noise)]

        def losses(runs: list[Callable[[], Case]] = runs) -> dict[str, float]:
            sound, shifted, fahrenheit, noisy = (" ".join(run().warnings) for run in runs)
            return {
                "false alarm": "unlike" in sound,
                "offset": "offset" not in shifted,
                "Fahrenheit": "degF" not in fahrenheit,
                "wrong cause": ("would" in noisy) + ("would fit" in shifted),
            }

        yield losses


def noise_cases(archives: list[Archive]) -> Iterator[Losses]:
    """The loss is the map's CRPS at the other nodes."""
    for archive, count, noise, _ in product(archives, (12, 50, 200), (0, 0.1, 0.4), range(CASES // 2)):
        table, unit = archive.case(), typical_anomaly(archive)
        read = table[:count].assign(**{archive.name: archive.rng.normal(table[archive.name][:count], noise * unit)})
        yield partial(crps, archive, read, table[count:])


def crps(archive: Archive, read: Any, others: Any) -> dict[str, float]:
    mean, std = archive.moments(pgd.recover(archive.prior, read, draws=2, quiet=True), others)
    z = (others[archive.name].to_numpy() - mean) / std.clip(1e-6)
    score = std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - math.pi**-0.5)
    return {"CRPS (%)": 100 * score.mean() / typical_anomaly(archive)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("air")
    parser.add_argument("sst")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--parts", nargs="+", default=["faults", "units", "noise"])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    OUT.mkdir(parents=True, exist_ok=True)
    trained, months = held_out_months(args.air).trained, SST_MONTHS - MONTHS
    air, sst = xarray.load_dataset(OUT / "air.nc").air, xarray.load_dataset(args.sst).sst
    both = [
        Archive("validation-air", air, slice(trained), slice(trained, None), args.seed),
        Archive("validation-sst", sst, slice(months), slice(months, SST_MONTHS), args.seed),
    ]
    # So few held-out cases say little of how far a case can lie.
    short = Archive("validation-short", air, slice(0, trained, trained // 20), slice(trained, None), args.seed)
    parts = {
        "faults": (fault_cases(both), FAULTS),
        "units": (unit_cases([*both, short]), UNITS),
        "noise": (noise_cases(both), NOISE),
    }
    for name in args.parts:
        judge(name, *parts[name])
