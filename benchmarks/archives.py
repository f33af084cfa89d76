"""pgd on real archives, beside its peers: `python -m benchmarks.archives FILE.nc:TRAINING_TIMES ... [--stations CSV]`.

Each file is trained on its first times with no network, and tested on the rest. The stations go with the last file.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray
from scipy.interpolate import RBFInterpolator, RegularGridInterpolator

import pgd
import pgd.train
from benchmarks import peers
from benchmarks.common import FOLDER, publish
from pgd.inference.auto import choose_settings
from pgd.inference.engine import Engine
from pgd.inference.file import Prior
from pgd.reporting.tables import Estimate, Table, mean_of
from pgd.screening.measured import prepare, read_for

LAYOUTS, MOST_CASES, PLACED, EARTH = 5, 100, 25, 6371.0


def trained_prior(path: str, times: int) -> Prior:
    """Of the file's first times, trained unless an earlier benchmark has done that."""
    out = FOLDER / "kriging" / Path(path).stem
    if not (out / "prior.safetensors").exists():
        out.mkdir(parents=True, exist_ok=True)
        xarray.open_dataset(path).isel(time=slice(times)).drop_encoding().to_netcdf(out / "train.nc")
        options = ["--model.network", "none", "--model.modes", "0"]
        pgd.train.main(["--data", str(out / "train.nc"), "--out", str(out), "--resume", *options])
    return pgd.load_prior(out)


class Archive:
    def __init__(self, given: str) -> None:
        path, _, times = given.rpartition(":")
        dataset = pgd.FieldDataset(path)
        self.prior, self.inside = trained_prior(path, int(times)), dataset.inside[0]
        grid: Any = self.prior.grid
        (self.name,) = self.prior.fields
        later = range(int(times), len(dataset))
        cases = [*range(int(times)), *later[:: -(-len(later) // MOST_CASES)]]
        values = np.stack([dataset[index][0].double().numpy()[self.inside] for index in cases])
        self.mean = values[: int(times)].mean(0)
        self.train, self.test = np.split(values - self.mean, [int(times)])
        self.modes = np.linalg.svd(self.train, full_matrices=False)[2]
        self.points = np.stack(grid.mesh(), -1)[self.inside]
        self.km = grid.places()[0].numpy()[self.inside.ravel()] * np.deg2rad(grid.spacing[1]) * EARTH

    def layouts(self, count: int) -> list[np.ndarray]:
        return [
            np.random.default_rng([seed, count]).choice(len(self.km), count, replace=False) for seed in range(LAYOUTS)
        ]

    def recovered(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each case's error and coverage, from a table that states no noise."""
        prior, problem, truth = self.prior, self.prior.problem(), self.test + self.mean
        lon, lat = np.tile(self.points[nodes].T, len(truth))
        columns = {"case": np.arange(len(truth)).repeat(len(nodes)), "lon": lon, "lat": lat, self.name: truth[:, nodes]}
        cases = prepare(read_for(prior, problem, columns, None).cases, prior, problem, None, False)
        results = Engine(prior, problem, choose_settings(problem, "joint", prior))(cases)
        mean, std = (
            np.stack([getattr(own, kind)[self.name][self.inside] for own in results]) for kind in ("mean", "std")
        )
        return peers.rms(mean - truth), np.delete(np.abs(mean - truth) <= 1.645 * std, nodes, 1).mean(1)

    def interpolated(self, count: int) -> np.ndarray:
        return peers.best(
            [list(peers.optimal_interpolation(self.train, self.test, self.km, nodes)) for nodes in self.layouts(count)]
        )


def overall(errors: np.ndarray) -> Estimate:
    """The RMS over cases, with its standard error."""
    squares = mean_of((errors**2).tolist())
    return Estimate(squares.value**0.5, (squares.standard_error or 0) / (2 * squares.value**0.5))


def random_row(archive: Archive, count: int) -> list[Any]:
    errors, coverage = np.array([archive.recovered(nodes) for nodes in archive.layouts(count)]).swapaxes(0, 1)
    ranks = [rank for rank in peers.RANKS if rank <= min(count, len(archive.modes) - 1)]
    pod = peers.best(
        [
            [peers.gappy_pod(archive.modes[:rank], archive.test, nodes) for rank in ranks]
            for nodes in archive.layouts(count)
        ]
    )
    ours, theirs = overall(peers.rms(errors.T)), overall(archive.interpolated(count))
    return [
        archive.name,
        count,
        str(ours),
        str(theirs),
        str(overall(pod)),
        f"{ours.value / theirs.value:.3f}",
        round(100 * coverage.mean()),
    ]


def placed_row(archive: Archive) -> list[Any]:
    placement = pgd.place_sensors(archive.prior, PLACED)
    nodes = np.abs(placement.sites[["x", "y"]].to_numpy()[:, None] - archive.points).sum(2).argmin(1)
    pivoted = peers.best([list(peers.pivoted_qr(archive.train, archive.test, archive.modes, PLACED))])
    ours, *theirs = map(overall, (archive.recovered(nodes)[0], pivoted, archive.interpolated(PLACED)))
    ratio = ours.value / min(own.value for own in theirs)
    return [
        archive.name,
        str(ours),
        f"{placement.expected_error[archive.name][-1]:.3g}",
        *map(str, theirs),
        f"{ratio:.3f}",
    ]


def station_row(archive: Archive, path: str, count: int, faults: int) -> list[Any]:
    stations, found, named = pd.read_csv(path)[["lon", "lat", archive.name]], [], 0
    grid: Any = archive.prior.grid
    axes = [grid.axis(axis).numpy() for axis in (0, 1)]
    for seed in range(LAYOUTS):
        shuffled = stations.sample(frac=1, random_state=seed).to_numpy()
        seen, held = shuffled[:count], shuffled[count:]
        spoilt = seen + np.outer(np.arange(count) < faults, [0, 0, 40])
        posterior = pgd.recover(archive.prior, pd.DataFrame(spoilt, columns=stations.columns), quiet=True)
        ours = RegularGridInterpolator(axes, posterior.mean[archive.name])(held[:, :2] % [360, np.inf])
        named += np.isin(spoilt[:faults, 2], posterior.readings.value[posterior.set_aside]).sum()
        splines = [
            RBFInterpolator(seen[:, :2], seen[:, 2], smoothing=smoothing)(held[:, :2])
            for smoothing in np.logspace(-2, 4, 25)
        ]
        found.append([peers.rms(ours - held[:, 2]), peers.rms(np.array(splines) - held[:, 2]).min()])
    errors = [mean_of(own.tolist()) for own in np.array(found).T]
    return [
        count,
        f"{named} of {faults * LAYOUTS}" if faults else None,
        *map(str, errors),
        f"{errors[0].value / errors[1].value:.3f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archives", nargs="+")
    parser.add_argument("--stations")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    archives = list(map(Archive, args.archives))
    columns = ["field", "sensors", "pgd", "optimal interpolation", "gappy POD", "pgd / interpolation", "coverage (%)"]
    publish(
        "archives",
        Table("Random nodes", columns, [random_row(own, count) for own in archives for count in (10, 50, 200)]),
    )
    columns = [
        "field",
        "placed",
        "expected",
        "pivoted QR, gappy POD",
        "random, optimal interpolation",
        "placed / better peer",
    ]
    publish("archive_sites", Table(f"{PLACED} placed sensors", columns, list(map(placed_row, archives))))
    if args.stations:
        rows = [station_row(archives[-1], args.stations, *own) for own in ((100, 0), (800, 0), (100, 3))]
        publish("stations", Table("Stations", ["stations", "faults named", "pgd", "spline", "pgd / spline"], rows))
