"""A 360 x 180 globe from 2,000 readings, beside an earlier version: `python -m benchmarks.globe CHECKOUT`.

The earlier version trains the prior, which both then use. Each predicts in a process of its own, on one thread.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray
from scipy.ndimage import gaussian_filter

from benchmarks.common import FOLDER, publish
from pgd.reporting.tables import Table

OUT = FOLDER.resolve() / "globe"
RECOVER = """
import json, time, numpy as np, pandas, pgd
prior, table, truth = pgd.load_prior("prior"), pandas.read_csv("buoys.csv"), np.load("truth.npy")
recover, started = pgd.recover, time.process_time()
found = recover(prior, table, quiet=True)
seconds, errors = time.process_time() - started, np.abs(found.mean["sst"] - truth)
covered = np.mean(errors <= 1.645 * found.std["sst"], where=np.isfinite(truth))
print(json.dumps([round(seconds, 1), round(float(np.nanmean(errors**2)) ** 0.5, 3), round(100 * float(covered))]))
"""


def write_data() -> None:
    """Smooth random fields with random continents, read between the nodes."""
    rng, lon, lat = np.random.default_rng(0), np.arange(360) + 0.5, np.arange(180) - 89.5
    fields = gaussian_filter(rng.standard_normal((512, 180, 360), np.float32), (1, 4, 6), mode="wrap")
    fields[:, fields[-6] > fields[-6].std() / 2] = np.nan
    data = xarray.DataArray(100 * fields, {"time": np.arange(512), "lat": lat, "lon": lon}, name="sst")
    data[:500].to_netcdf(OUT / "globe.nc")
    places = {"lon": ("buoy", rng.uniform(1, 359, 4000)), "lat": ("buoy", rng.uniform(-89, 89, 4000))}
    buoys = data[505].interp(places).to_dataframe().dropna()
    buoys[["lon", "lat", "sst"]][:2000].to_csv(OUT / "buoys.csv", index=False)
    np.save(OUT / "truth.npy", data[505].values.T)


def python(checkout: Path, *words: str) -> str:
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    return subprocess.check_output([sys.executable, *words], cwd=OUT, env=environment, text=True)


if __name__ == "__main__":
    earlier = Path(sys.argv[1]).resolve()
    OUT.mkdir(parents=True, exist_ok=True)
    if not (OUT / "prior/prior.safetensors").exists():
        write_data()
        small = ["--trainer.max_steps", "1", "--model.widths", "[8,16]", "--optimiser.batch_size", "2"]
        python(earlier, "-m", "pgd.train", "--data", "globe.nc", "--out", "prior", "--overwrite", *small)
    versions = {"earlier": earlier, "this": Path(__file__).parents[1]}
    rows = [[name, *json.loads(python(path, "-c", RECOVER).splitlines()[-1])] for name, path in versions.items()]
    publish("globe", Table("The globe from 2,000 readings", ["version", "CPU seconds", "RMSE", "coverage (%)"], rows))
