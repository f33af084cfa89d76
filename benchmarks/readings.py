"""The cost of reading six-hourly readings from 200 stations: `python -m benchmarks.readings YEARS`."""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from pgd import Grid
from pgd.data.tables.sensors import read_sensors

STATIONS, TIMES_A_YEAR = 200, 1460


def write(path: Path, years: int) -> None:
    """A time at a time, so that writing leaves no mark on the peak of memory."""
    rng = np.random.default_rng(0)
    places = [f"S{number:04},{x:.4f},{y:.4f}" for number, (x, y) in enumerate(rng.random((STATIONS, 2)))]
    with path.open("w") as file:
        file.write("time,station,x,y,u\n")
        for stamp in pd.date_range("2014-01-01", periods=TIMES_A_YEAR * years, freq="6h").astype(str):
            file.writelines(
                f"{stamp},{place},{u:.2f}\n" for place, u in zip(places, rng.normal(280, 5, STATIONS), strict=True)
            )


def main(years: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / "readings.csv", years)
        peak, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
        table = read_sensors(path, ["u"], Grid((9, 9)), calendar="standard")
        seconds, grown = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak
        print(
            f"{table.describe()}\n{path.stat().st_size / 1e6:.0f} MB in {seconds:.1f} s of CPU and {grown / 1e3:.0f} MB"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1)
