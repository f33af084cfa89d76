"""What a user waits for: start-up, reading a table, and a one-degree global archive. Run it on an idle machine."""

import statistics
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray
from scipy.ndimage import gaussian_filter

import pgd
from benchmarks.common import FOLDER, publish, seconds
from benchmarks.growth import measure
from pgd.data.tables.sensors import read_sensors
from pgd.reporting.tables import Table

EXAMPLE = Path("examples/darcy_readings.csv").resolve()


def start_up(folder: Path, rounds: int = 3) -> list[list[Any]]:
    """W&B is offline, as for a newcomer."""
    (folder / "reference.py").write_text("import lightning")
    commands = {
        "import lightning": ("reference", 0),
        "--help": ("pgd.predict --help", 0),
        "a missing file": ("pgd.train --data absent.nc", 2),
        "an unknown option": ("pgd.predict --stpes 3", 2),
        "a prediction from a table of sensors": (
            f"pgd.predict --prior darcy --sensors {EXAMPLE} --out out --overwrite",
            0,
        ),
    }
    times = np.array([[measure(folder, *own, wandb="offline")[0] for own in commands.values()] for _ in range(rounds)])
    return [
        [name, round(statistics.median(own), 2), round(statistics.median(own / times[:, 0]), 2)]
        for name, own in zip(commands, times.T, strict=True)
    ]


def reading(folder: Path) -> list[list[Any]]:
    path, rng = folder / "large.csv", np.random.default_rng(0)
    pd.DataFrame(rng.random((150_000, 3)), columns=["x", "y", "u"]).to_csv(path, index=False)
    theirs, ours = seconds(lambda: pd.read_csv(path), 7), seconds(lambda: read_sensors(path, "au", pgd.Grid((9, 9))), 7)
    np.lib.format.open_memmap(folder / "large.npy", "w+", np.float32, (100_000, 128, 128))
    opening = seconds(lambda: pgd.FieldDataset(folder / "large.npy")[99_999])
    placing = seconds(partial(pgd.place_sensors, "darcy", 100, task="inverse"), 1, warm_up=False)
    return [
        ["pandas reads 150,000 readings", round(theirs, 3), None],
        ["pgd reads, checks and sorts them", round(ours, 3), None],
        ["opening a 6.6 GB dataset and reading its last case", round(opening, 3), None],
        ["placing 100 sensors on 128 x 128 nodes", round(placing, 1), None],
    ]


def globe(folder: Path) -> list[list[Any]]:
    """Smooth random fields with random continents, read between the nodes."""
    rng, lon, lat = np.random.default_rng(0), np.arange(360) + 0.5, np.arange(180) - 89.5
    fields = gaussian_filter(rng.standard_normal((502, 180, 360), np.float32), (1, 4, 6), mode="wrap")
    fields[:, fields[-1] > fields[-1].std() / 2] = np.nan
    data = xarray.DataArray(100 * fields[:-1], {"time": np.arange(501), "lat": lat, "lon": lon}, name="sst")
    data[:500].to_netcdf(folder / "globe.nc")
    places = {
        name: ("buoy", rng.uniform(-size, size, 4000) + shift)
        for name, size, shift in (("lon", 179, 180), ("lat", 89, 0))
    }
    data[500].interp(places).to_dataframe().dropna()[["lon", "lat", "sst"]][:2000].to_csv(
        folder / "buoys.csv", index=False
    )
    commands = {
        "360 x 180 nodes, 500 times: train for 15 s": "pgd.train --data globe.nc --minutes 0.25 --out prior",
        "predict from 2,000 readings": "pgd.predict --prior prior --sensors buoys.csv --out map",
        "place 100 sensors": "pgd.place --prior prior --count 100 --out sites",
    }
    return [[name, *map(round, measure(folder, command))] for name, command in commands.items()]


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=FOLDER.resolve()) as name:
        publish("start_up", Table("Start-up", ["command", "seconds", "times the import"], start_up(Path(name))))
        publish(
            "sizes",
            Table("Large inputs", ["work", "seconds", "peak memory (MB)"], reading(Path(name)) + globe(Path(name))),
        )
