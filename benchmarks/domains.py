"""An archive's covariance on any domain, beside tuned kriging: `python -m benchmarks.domains FILE.nc:TRAINING_TIMES ...`

Each later time is recovered alone and without its date, from exact readings at 12 random nodes.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray
from scipy.spatial.distance import cdist

import pgd
import pgd.train
from benchmarks import peers
from benchmarks.clouds import overall
from benchmarks.common import FOLDER, publish
from pgd.reporting.tables import Table

SENSORS, LAYOUTS, MOST_CASES = 12, 5, 12
RADII = (0.05, 0.1, 0.2, 0.5, 1, 2, np.inf)
"""Of the Gaussian taper, as shares of the domain's extent."""


def row(given: str) -> list[Any]:
    path, _, times = given.rpartition(":")
    out, dataset = FOLDER / "domains" / Path(path).stem, pgd.FieldDataset(path)
    if not (out / "prior/prior.safetensors").exists():
        out.mkdir(parents=True, exist_ok=True)
        xarray.load_dataset(path).isel(time=slice(int(times))).drop_encoding().to_netcdf(out / "train.nc")
        options = ["--fields", dataset.problem.fields[0], "--model.network", "none", "--model.modes", "0"]
        pgd.train.main(["--data", str(out / "train.nc"), "--out", str(out / "prior"), "--overwrite", *options])
    prior, inside = pgd.load_prior(out / "prior"), dataset.inside[0].ravel()
    values = np.stack([dataset.with_gaps(index)[0].ravel()[inside] for index in range(len(dataset))]).astype(float)
    train, test, name = values[: int(times)], values[int(times) :], prior.fields[0]
    test, mean = test[:: -(-len(test) // MOST_CASES)], train.mean(0)
    points, places = prior.grid.positions().numpy()[inside], torch.cat(prior.grid.places(), 1).numpy()[inside]
    ours, covered, theirs = [], [], []
    for seed in range(LAYOUTS):
        nodes = np.random.default_rng(seed).choice(len(points), SENSORS, replace=False)
        table = pd.DataFrame(points[nodes], columns=list("xyz"[: points.shape[1]]))
        found = [pgd.recover(prior, table.assign(**{name: case[nodes]}), noise=0, quiet=True) for case in test]
        errors = np.stack([one.mean[name].ravel()[inside] for one in found]) - test
        covered.append(np.mean(np.abs(errors) <= 1.645 * np.stack([one.std[name].ravel()[inside] for one in found])))
        ours.append(peers.rms(errors))
        sample = (train - mean).T @ (train - mean)[:, nodes] / (len(train) - 1)
        distance, settings = cdist(places, places[nodes]) / np.ptp(places, axis=0).max(), []
        for columns in (sample * np.exp(-0.5 * (distance / radius) ** 2) for radius in RADII):
            for nugget in (1e-6, *peers.NUGGETS):
                among = columns[nodes] + nugget * train.var(0).mean() * np.eye(SENSORS)
                settings.append(
                    peers.rms(mean + (columns @ np.linalg.solve(among, (test - mean)[:, nodes].T)).T - test)
                )
        theirs.append(settings)
    errors = overall(np.mean(np.square(ours), 0)), overall(peers.best(theirs) ** 2)
    ratio = f"{errors[0].value / errors[1].value:.2f}"
    return [Path(path).name, name, len(test), *map(str, errors), ratio, round(100 * np.mean(covered))]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    columns = ["archive", "field", "cases", "pgd", "tuned kriging", "ratio", "coverage (%)"]
    publish("domains", Table(f"RMSE from {SENSORS} sensors", columns, list(map(row, sys.argv[1:]))))
