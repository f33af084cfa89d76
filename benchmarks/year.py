"""The cost of a long series: `python -m benchmarks.year FILE.nc:TRAINING_TIMES`.

`pgd.predict` maps a tenth of the test times, and all of them, from 200 noisy stations between the nodes.
"""

import argparse
import os
import subprocess
import sys
from typing import Any

import numpy as np
import pandas as pd
import xarray
from scipy.interpolate import RegularGridInterpolator

from benchmarks.common import FOLDER, publish
from benchmarks.series import Archive
from pgd.reporting.tables import Table

STATIONS, NOISE = 200, 0.5


def row(archive: Archive, count: int, missing: float) -> list[Any]:
    """So many times, with this share of the readings `missing` at random."""
    grid: Any = archive.prior.grid
    rng, folder, (low, high) = np.random.default_rng(0), FOLDER / "year", grid.bounds()
    times, sites = archive.trained + np.arange(count), rng.uniform(low, high, (STATIONS, 2)).round(2)
    fields = np.moveaxis(archive.values[times].reshape(count, *grid.shape), 0, -1)
    values = RegularGridInterpolator([grid.axis(axis).numpy() for axis in (0, 1)], fields)(sites).T
    lon, lat = np.tile(sites.T, count)
    table = pd.DataFrame({"time": archive.dates[times].repeat(STATIONS), "lon": lon, "lat": lat})
    table[archive.name] = (values.ravel() + NOISE * rng.standard_normal(len(table))).round(2)
    folder.mkdir(parents=True, exist_ok=True)
    table[rng.random(len(table)) >= missing].to_csv(folder / "stations.csv", index=False)
    options = ["--prior", archive.prior.path, "--sensors", folder / "stations.csv", "--out", folder / "run"]
    process = subprocess.Popen([sys.executable, "-m", "pgd.predict", *map(str, options), "--overwrite"])
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, "pgd.predict failed."
    with xarray.open_dataset(folder / "run" / "predictions.nc") as found:
        maps = found[archive.name].sortby(["lon", "lat"]).transpose("lon", "lat", "time").to_numpy()
    error = float(np.sqrt(np.mean((maps - fields) ** 2)))
    return [
        count,
        round(100 * missing),
        round(usage.ru_utime + usage.ru_stime),
        round(usage.ru_maxrss / 2**20, 2),
        error,
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive")
    parser.add_argument("--missing", type=float, default=0.0, help="The share of the readings to drop at random.")
    args = parser.parse_args()
    archive = Archive(args.archive)
    count = len(archive.values) - archive.trained
    rows = [row(archive, times, args.missing) for times in (count // 10, count)]
    columns = ["times", "readings missing (%)", "CPU seconds", "peak memory (GB)", "RMSE"]
    publish("series_year", Table(f"Maps from {STATIONS} stations", columns, rows))
