"""Faults and real extremes on real archives: `python -m benchmarks.outliers AIR.nc SST.nc STATIONS.csv`.

No table states its noise or its date. `--seed` draws other sites and times.
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray
from scipy.spatial import KDTree

import pgd
import pgd.train
from benchmarks.common import FOLDER, publish
from pgd.reporting.tables import Table, mean_of

CASES, SENSORS, NOISE, HEAT_WAVE, FAULT = 30, 100, 0.3, 14.0, 40.0
Row = tuple[str, str]


class Archive:
    """A prior of the `training` times of a file, and random cases from the `testing` ones."""

    def __init__(self, name: str, field: xarray.DataArray, training: slice, testing: slice, seed: int) -> None:
        out = FOLDER / "outliers" / name
        if not (out / "prior.safetensors").exists():
            out.mkdir(parents=True, exist_ok=True)
            field.isel(time=training).drop_encoding().to_netcdf(out / "train.nc")
            pgd.train.main(f"--data {out}/train.nc --model.network none --minutes 0.1 --out {out} --resume".split())
        self.prior, self.name, self.rng = pgd.load_prior(out), str(field.name), np.random.default_rng(seed)
        self.test = field.isel(time=testing)

    def case(self) -> pd.DataFrame:
        """Every node of one time, shuffled."""
        table = self.test.isel(time=self.rng.integers(len(self.test))).to_dataframe().reset_index()
        return table[["lon", "lat", self.name]].dropna().astype(float).sample(frac=1, random_state=self.rng)

    def recover(self, table: pd.DataFrame) -> pgd.Posterior:
        return pgd.recover(self.prior, table, quiet=True)

    def moments(self, posterior: pgd.Posterior, table: pd.DataFrame) -> list[np.ndarray]:
        """The mean and the standard deviation at the table's nodes."""
        nodes = KDTree(self.prior.grid.positions()).query(table[["lon", "lat"]])[1]
        return [moment[self.name].ravel()[nodes] for moment in (posterior.mean, posterior.std)]

    def covered(self, posterior: pgd.Posterior, truth: pd.DataFrame) -> float:
        """The percentage of the `truth` within the 90 % intervals."""
        mean, std = self.moments(posterior, truth)
        return 100 * float(np.mean(np.abs(mean - truth[self.name]) <= 1.645 * std))


def distances(table: pd.DataFrame) -> np.ndarray:
    """From its first row, in degrees."""
    return np.linalg.norm(table[["lon", "lat"]] - table[["lon", "lat"]].iloc[0], axis=1)


def extremes(air: Archive) -> Iterator[Row]:
    sound = kept = bumps = found = named = 0
    for _ in range(CASES):
        table = air.case()[:SENSORS]
        table["air"] += air.rng.normal(0, NOISE, SENSORS)
        distance = distances(table)
        three = distance.argsort().argsort() < 3
        bump = np.exp(-0.5 * (distance / np.sort(distance)[2]) ** 2)
        clean, wave, smooth, fault, fahrenheit = (
            air.recover(table.assign(air=values))
            for values in (
                *(
                    table["air"] + change
                    for change in (0, HEAT_WAVE * three, HEAT_WAVE * bump, FAULT * (distance == 0))
                ),
                1.8 * table["air"] - 459.67,
            )
        )
        sound += not set_aside(clean)
        kept += not set_aside(wave)
        bumps += not set_aside(smooth)
        found += set_aside(fault) == [(table["air"].iloc[0] + FAULT).round(2)]
        named += any("degF" in warning for warning in fahrenheit.warnings)
    yield "sound readings: none set aside", f"{sound} of {CASES}"
    yield f"three neighbours {HEAT_WAVE:.0f} K warmer: kept", f"{kept} of {CASES}"
    yield f"a smooth heat wave of {HEAT_WAVE:.0f} K: kept", f"{bumps} of {CASES}"
    yield f"one sensor {FAULT:.0f} K off: it alone is set aside", f"{found} of {CASES}"
    yield "readings in Fahrenheit: the unit is named", f"{named} of {CASES}"


def stations(air: Archive, path: str) -> Iterator[Row]:
    table, splits = pd.read_csv(path)[["lon", "lat", "air"]], CASES // 3
    found = others = 0
    for _ in range(splits):
        chosen = table.sample(SENSORS, random_state=air.rng)
        chosen["air"] += FAULT * air.rng.choice([-1, 1], SENSORS) * (np.arange(SENSORS) < 3)
        faulty = np.isin(set_aside(air.recover(chosen)), chosen["air"][:3].round(2))
        found, others = found + faulty.sum(), others + (~faulty).sum()
    yield "three faults among 100 real stations: set aside", f"{found} of {3 * splits}, and {others} others"


def clustered(sst: Archive) -> Iterator[Row]:
    for name, low, high in (("Arctic", 70, 90), ("Antarctic", -90, -62), ("tropical", -10, 10)):
        covered = []
        for _ in range(CASES // 3):
            table = sst.case()
            far = table[~table["lat"].between(low - 20, high + 20)]
            covered.append(sst.covered(sst.recover(table[table["lat"].between(low, high)][:60]), far))
        yield f"60 sensors in the {name} seas: coverage far from them (%)", str(mean_of(covered))


def other_months(january: Archive) -> Iterator[Row]:
    tables = [january.case() for _ in range(CASES)]
    posteriors = [january.recover(table[:50]) for table in tables]
    warned = sum(any("unlike" in warning for warning in posterior.warnings) for posterior in posteriors)
    covered = [january.covered(posterior, table[50:]) for posterior, table in zip(posteriors, tables, strict=True)]
    yield "a prior of 40 January cases, April to October: warned", f"{warned} of {CASES}"
    yield "the same: coverage (%)", str(mean_of(covered))


def set_aside(posterior: pgd.Posterior) -> list[float]:
    return posterior.readings.value[posterior.set_aside].round(2).tolist()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("air", "sst", "stations"):
        parser.add_argument(name)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    temperature = xarray.open_dataset(args.air)["air"]
    air = Archive("air", temperature, slice(1460), slice(1460, None), args.seed)
    sst = Archive("sst", xarray.open_dataset(args.sst)["sst"], slice(104), slice(104, None), args.seed)
    january = Archive("january", temperature, slice(0, 120, 3), slice(1460 + 360, 1460 + 1216), args.seed)
    rows = [*extremes(air), *stations(air, args.stations), *clustered(sst), *other_months(january)]
    publish("outliers", Table("Faults and extremes", ["readings", "result"], list(map(list, rows))))
