"""Time and memory on large domains: `python -m benchmarks.large_domains [mesh] [grid]`.

200 cases of a moving hot spot, on a mesh of 200,000 nodes and on a global grid of 1440 x 720. Each is trained with
`--minutes 1`, and one case is predicted from 100 readings. Each step is a process of its own, with one thread.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray
from scipy.spatial import Delaunay

from benchmarks.common import FOLDER, publish
from pgd.reporting.tables import Table

CASES, READINGS, MESH_NODES = 200, 100, 200_000
RECOVER = """
import sys, time, pgd, pgd.api
started = time.process_time()
pgd.recover(sys.argv[1], sys.argv[2], noise=0.3, **dict(word.split("=") for word in sys.argv[3:]))
print(time.process_time() - started)
"""


def hot_spots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """One more than `CASES`, at points of the unit square."""
    spots = np.random.default_rng(0).uniform([0.2, 0.2, 0.12, 20], [0.8, 0.8, 0.2, 50], (CASES + 1, 4))
    return np.stack([np.float32(20 + h * np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * w**2))) for a, b, w, h in spots])


def write_mesh(folder: Path) -> Path:
    points = np.random.default_rng(1).random((MESH_NODES, 2))
    fields = hot_spots(*points.T)
    np.savez(folder / "train.npz", points=points, triangles=Delaunay(points).simplices, T=fields[:CASES])
    _write_readings(folder, "x,y,T", points, fields[-1])
    return folder / "train.npz"


def write_grid(folder: Path) -> Path:
    lat, lon = np.arange(720) / 4 - 89.875, np.arange(1440) / 4
    fields = hot_spots(lon / 360, lat[:, None] / 180 + 0.5)
    axes = {"lat": ("lat", lat, {"units": "degrees_north"}), "lon": ("lon", lon, {"units": "degrees_east"})}
    xarray.Dataset({"T": (("case", "lat", "lon"), fields[:CASES])}, axes).to_netcdf(folder / "train.nc")
    _write_readings(folder, "lon,lat,T", np.stack(np.meshgrid(lon, lat), -1).reshape(-1, 2), fields[-1].ravel())
    return folder / "train.nc"


def _write_readings(folder: Path, header: str, points: np.ndarray, truth: np.ndarray) -> None:
    rng = np.random.default_rng(2)
    read = rng.choice(len(points), READINGS, replace=False)
    rows = np.column_stack([points[read], truth[read] + rng.normal(0, 0.3, READINGS)])
    np.savetxt(folder / "sensors.csv", rows, delimiter=",", header=header, comments="")


def measured(*words: object) -> tuple[float, float, str]:
    """The CPU seconds and the peak gigabytes of a Python process, and its last line."""
    threads = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    process = subprocess.Popen([sys.executable, *map(str, words)], env=os.environ | threads, stdout=subprocess.PIPE)
    output, (_, status, usage) = process.stdout.read().decode(), os.wait4(process.pid, 0)  # type: ignore[union-attr]
    seconds, memory = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6
    print(f"{output}{seconds:.0f} s, {memory:.1f} GB", flush=True)
    if status:
        sys.exit("That step failed.")
    return seconds, memory, output.splitlines()[-1]


def main(kinds: list[str]) -> None:
    rows = []
    for kind in kinds:
        (folder := FOLDER / "large" / kind).mkdir(parents=True, exist_ok=True)
        data, prior = {"mesh": write_mesh, "grid": write_grid}[kind](folder), folder / "prior"
        seconds, memory, _ = measured("-m", "pgd.train", "--data", data, "--out", prior, "--minutes", 1, "--overwrite")
        runs = [measured("-c", RECOVER, prior, folder / "sensors.csv", *more) for more in ([], ["sampler=gaussian"])]
        rows.append([kind, round(seconds), round(memory, 1), *(round(float(run[2]), 1) for run in runs)])
    columns = ["Domain", "Training, s", "Its memory, GB", "Prediction, s", "By the covariance, s"]
    publish("large_domains", Table("CPU time on one thread", columns, rows))


if __name__ == "__main__":
    main(sys.argv[1:] or ["mesh", "grid"])
