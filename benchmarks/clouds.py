"""Archives with gaps, and many readings, beside their peers.

`python -m benchmarks.clouds [--images alboranSST_small.nc] [--gaps sst.mnmean.nc:104] [--readings sst.mnmean.nc:104]`
"""

import argparse
import resource
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray
from scipy.interpolate import RBFInterpolator
from scipy.ndimage import gaussian_filter

import pgd
import pgd.train
from benchmarks import cloud_peers
from benchmarks.common import FOLDER, publish
from pgd.reporting.tables import Estimate, Table, mean_of

OUT = FOLDER / "clouds"
HIDDEN_IN, SCORED_PIXELS = [0, 3, 6, 9], 1500
"""The second cloudiest image's gaps are hidden in these. The peers are slow, so all are scored on a sample too."""
CLOUD_WIDTH, CLOUD_SHARE, LAYOUTS, DENSE_TIMES = 5, 0.6, 2, slice(3, None, 8)


def overall(squares: Any) -> Estimate:
    """The RMS from each case's mean square, with its standard error."""
    mean = mean_of([float(square) for square in squares])
    return Estimate(mean.value**0.5, (mean.standard_error or 0) / (2 * mean.value**0.5))


def command(module: str, *options: Any) -> list[float]:
    """Its CPU seconds, and the most gigabytes that any command has taken so far."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(
        [sys.executable, "-m", module, *map(str, options), "--overwrite"], check=True, stdout=subprocess.DEVNULL
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return [round(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime), round(after.ru_maxrss / 1e6, 1)]


def with_hidden_pixels(whole: xarray.Dataset) -> xarray.Dataset:
    truth, cloudy = whole.SST.where(whole.mask == 1).values, whole.copy(deep=True)
    clouds = np.isnan(truth[np.isfinite(truth).sum((1, 2)).argsort()[1]])
    cloudy["SST"].values[HIDDEN_IN] = np.where(clouds, np.nan, truth[HIDDEN_IN])
    return cloudy


def images(path: str) -> None:
    whole = xarray.load_dataset(path).drop_encoding()
    truth, cloudy = whole.SST.where(whole.mask == 1).values, with_hidden_pixels(whole)
    cloudy.to_netcdf(file := OUT / "cloudy.nc")
    costs = [
        ["pgd.train", *command("pgd.train", "--data", file, "--out", OUT / "images")],
        ["pgd.predict", *command("pgd.predict", "--prior", OUT / "images", "--sensors", file, "--out", OUT / "filled")],
    ]
    publish("clouds_cost", Table("All ten images", ["command", "CPU seconds", "GB"], costs))
    filled, seen = xarray.load_dataset(OUT / "filled/predictions.nc").sel(time=whole.time), cloudy.SST.values
    seen = np.where(whole.mask == 1, seen, np.nan)
    hidden = np.isfinite(truth) & np.isnan(seen) & np.isfinite(seen).any(0)
    pixels = np.random.default_rng(0).permutation(np.argwhere(hidden))[: SCORED_PIXELS * len(HIDDEN_IN)]
    errors, days = filled.SST.values - truth, ((whole.time - whole.time[0]) / np.timedelta64(1, "D")).values

    def row(name: str, misses: np.ndarray, image: np.ndarray, coverage: int | None = None) -> list[Any]:
        each = [round(float(np.mean(misses[image == index] ** 2)) ** 0.5, 3) for index in HIDDEN_IN]
        return [name, round(float(np.mean(misses**2)) ** 0.5, 3), *each, coverage]

    covered = round(100 * float(np.mean((np.abs(errors) <= 1.645 * filled.SST_std.values)[hidden])))
    rows = [row("pgd, all hidden pixels", errors[hidden], hidden.nonzero()[0], covered)]
    rows.append(row("pgd", errors[*pixels.T], pixels[:, 0]))
    for name, settings in cloud_peers.fills(seen, days, pixels).items():
        rows.append(min((row(name, fill - truth[*pixels.T], pixels[:, 0]) for fill in settings), key=lambda r: r[1]))
    columns = ["method", "RMSE (K)", *(f"image {index}" for index in HIDDEN_IN), "coverage (%)"]
    publish("clouds_images", Table("Under hidden clouds", columns, rows))
    picture(seen[3], filled.isel(time=3), truth[3])


def picture(seen: np.ndarray, filled: xarray.Dataset, truth: np.ndarray) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 4.4), layout="constrained")
    axes, sea = figure.subplots(2, 2).ravel(), np.isfinite(filled.SST.values)
    panels = {"Given": seen, "Filled": filled.SST.values, "Before the clouds were added": truth}
    for axis, (title, values) in zip(
        axes, (panels | {"Standard deviation": filled.SST_std.values}).items(), strict=True
    ):
        limits = np.nanquantile(truth, [0.002, 0.998]) if title in panels else (0, 0.6)
        axis.imshow(sea, origin="lower", cmap="gray", vmin=-3)
        shown = axis.imshow(values, "RdYlBu_r" if title in panels else "viridis", origin="lower", clim=limits)
        axis.set(title=title, xticks=[], yticks=[], ylim=(sea.any(1).argmax() - 5, None))
        figure.colorbar(shown, label="°C", shrink=0.8)
    figure.savefig(OUT / "clouds.png", dpi=72)


class Ocean:
    """`FILE.nc:TRAINING_TIMES`, of a variable `sst (time, lat, lon)`."""

    def __init__(self, given: str) -> None:
        path, _, times = given.rpartition(":")
        sst = xarray.load_dataset(path).sst.drop_encoding()
        self.train, self.test = sst[: int(times)], sst[int(times) :]
        self.sea = np.isfinite(sst.values[0])
        self.points = np.stack(np.meshgrid(sst.lon, sst.lat), -1)[self.sea]

    def prior(self, name: str, train: xarray.DataArray) -> Path:
        if not (OUT / name / "prior.safetensors").exists():
            train.to_netcdf(OUT / f"{name}.nc")
            options = ["--model.network", "none", "--model.modes", "0", "--overwrite"]
            pgd.train.main(["--data", str(OUT / f"{name}.nc"), "--out", str(OUT / name), *options])
        return OUT / name

    def nodes(self, count: int, seed: int = 0) -> np.ndarray:
        return np.random.default_rng([seed, count]).choice(len(self.points), count, replace=False)

    def recovered(self, prior: Path, test: xarray.DataArray, nodes: np.ndarray, dated: bool = False) -> np.ndarray:
        """Each case's mean squared error and coverage on the other nodes, from exact readings of that time alone."""
        truth, (lon, lat) = test.values[:, self.sea], np.tile(self.points[nodes].T, len(test))
        cases = {"time": test.time.values} if dated else {"case": np.arange(len(test))}
        table = {key: value.repeat(len(nodes)) for key, value in cases.items()}
        table |= {"lon": lon, "lat": lat, "sst": truth[:, nodes].ravel()}
        found = pgd.recover_series(prior, pd.DataFrame(table), noise=0, history="none", quiet=True)
        errors = np.delete(found.sst.values[:, self.sea] - truth, nodes, 1)
        covered = np.abs(errors) <= 1.645 * np.delete(found.sst_std.values[:, self.sea], nodes, 1)
        return np.stack([np.mean(errors**2, 1), covered.mean(1)])


def under_clouds(months: xarray.DataArray, sea: np.ndarray) -> xarray.DataArray:
    cloudy, rng = months.copy(), np.random.default_rng(0)
    for image in cloudy.values:
        clouds = gaussian_filter(rng.standard_normal(image.shape), CLOUD_WIDTH, mode="wrap")
        image[clouds < np.quantile(clouds[sea], CLOUD_SHARE)] = np.nan
    return cloudy


def gaps(ocean: Ocean) -> None:
    cloudy = under_clouds(ocean.train, ocean.sea)
    priors, rows = [ocean.prior("whole", ocean.train), ocean.prior("gappy", cloudy)], []
    for dated in (False, True):
        for count in (10, 50, 200):
            layouts = [ocean.nodes(count, seed) for seed in range(LAYOUTS)]
            whole, gappy = (
                np.mean([ocean.recovered(prior, ocean.test, nodes, dated) for nodes in layouts], 0) for prior in priors
            )
            errors = overall(whole[0]), overall(gappy[0])
            ratio, covered = f"{errors[1].value / errors[0].value:.2f}", round(100 * gappy[1].mean())
            rows.append([count, "yes" if dated else "no", *map(str, errors), ratio, covered])
    columns = ["sensors", "dates", "whole archive", "with gaps", "ratio", "coverage with gaps (%)"]
    publish("clouds_gaps", Table("RMSE in K, with 60 % of the training images under clouds", columns, rows))


def readings(ocean: Ocean) -> None:
    prior, test, rows = ocean.prior("whole", ocean.train), ocean.test[DENSE_TIMES], []
    anomalies = (test - ocean.train.mean("time")).values[:, ocean.sea].T
    for count in (200, 2000, 4000, 8000):
        nodes = ocean.nodes(count)
        squares, covered = ocean.recovered(prior, test, nodes)
        spline = RBFInterpolator(ocean.points[nodes], anomalies[nodes], neighbors=None if count <= 4000 else 60)
        theirs = np.mean((spline(np.delete(ocean.points, nodes, 0)) - np.delete(anomalies, nodes, 0)) ** 2, 0)
        worst = f"{np.sqrt(squares / theirs).max():.2f}"
        rows.append([count, str(overall(squares)), str(overall(theirs)), worst, round(100 * covered.mean())])
    columns = ["readings", "pgd", "spline", "pgd / spline, worst month", "coverage (%)"]
    publish("clouds_readings", Table("RMSE in K, from exact readings", columns, rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for flag in ("--images", "--gaps", "--readings"):
        parser.add_argument(flag)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    OUT.mkdir(parents=True, exist_ok=True)
    if args.images:
        images(args.images)
    if args.gaps:
        gaps(Ocean(args.gaps))
    if args.readings:
        readings(Ocean(args.readings))
