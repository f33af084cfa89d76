"""Tries other values of the constants of measured fields, on validation cases that no table of results scores.

`python -m benchmarks.constants [--ocean sst.mnmean.nc:104] [--images alboranSST_small.nc] [--air air_temperature.nc]`
"""

import argparse
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray

import pgd
import pgd.train
from benchmarks import series
from benchmarks.alternatives import Changes, each, label_of, trying
from benchmarks.clouds import Ocean, under_clouds, with_hidden_pixels
from benchmarks.common import FOLDER
from pgd.domain.times import as_time, to_days
from pgd.geostat.time.calendar import fit_calendar
from pgd.geostat.time.clock import Clock
from pgd.reporting.tables import mean_of

OUT = FOLDER / "constants"
MONTHS = 24  # the last of the training months
YEAR = 1460  # of six-hourly times


def trained(data: xarray.Dataset | xarray.DataArray, name: str) -> Path:
    out = OUT / name
    if not (out / "prior.safetensors").exists():
        data.to_netcdf(OUT / "train.nc")
        with redirect_stdout(None):
            pgd.train.main(f"--data {OUT}/train.nc --out {out} --model.network none --model.modes 0 --resume".split())
    return out


def compare(score: Callable[[str], np.ndarray], in_training: list[Changes], in_prediction: list[Changes]) -> None:
    """`score` takes the name of the prior, and gives squared errors and coverages, `(2, row, case)`."""
    usual = None
    for changes in trying(in_training + in_prediction):
        squares, covered = score(label_of(changes if changes in in_training else {}))
        usual = squares if usual is None else usual
        print(label_of(changes))
        for row, base, share in zip(squares, usual, covered, strict=True):
            change = mean_of((50 * (row - base) / base.mean()).tolist())
            print(f"  RMSE {row.mean() ** 0.5:.4f}, change {change} %, coverage {share.mean():.1%}", flush=True)


def undated(months: xarray.DataArray) -> xarray.DataArray:
    return months.drop_vars("time").rename(time="case")


def readings(ocean: Ocean) -> None:
    """From 200 and from 3,000 readings."""
    training, validation = undated(ocean.train[:-MONTHS]), ocean.train[-MONTHS::3]

    def score(name: str) -> np.ndarray:
        prior = trained(training, f"readings-{name}")
        return np.stack([ocean.recovered(prior, validation, ocean.nodes(count, 9)) for count in (200, 3000)], 1)

    floors = each("geostat.covariance.families.FLOOR", 0.03, 0.3) + each(
        "geostat.covariance.fitting.ROUGH_FLOOR", 0.0, 0.5
    )
    fronts = each("geostat.covariance.fronts.RANGE", 3.0) + each("geostat.covariance.fronts.NEAREST", 8)
    compare(score, floors, fronts + each("geostat.covariance.fronts.DENSE", np.inf))


def gaps(ocean: Ocean) -> None:
    """From 50 and from 200 readings."""
    training, validation = undated(under_clouds(ocean.train[:-MONTHS], ocean.sea)), ocean.train[-MONTHS:]

    def score(name: str) -> np.ndarray:
        prior = trained(training, f"gaps-{name}")
        return np.stack([ocean.recovered(prior, validation, ocean.nodes(count, 9)) for count in (50, 200)], 1)

    fills = each("geostat.training.refill", none) + each("geostat.gaps.refill.MODES", (8,), (24, 24, 24))
    compare(score, fills + each("geostat.gaps.unseen.FILL_ERROR", 0.0, 1.0), [])


def images(path: str) -> None:
    """The test's pixels stay hidden. On every third pixel, each image also gets the clouds of a later one."""
    given = with_hidden_pixels(xarray.load_dataset(path).drop_encoding()).thin(lat=3, lon=3)
    truth = given.SST.where(given.mask == 1).values
    seen = np.where(np.isnan(np.roll(truth, 4, 0)) & (np.arange(len(truth)) % 3 > 0)[:, None, None], np.nan, truth)
    cloudy, hidden = given.assign(SST=given.SST.copy(data=seen)), np.isfinite(truth) & np.isnan(seen)
    hidden &= np.isfinite(seen).any(0)

    def score(name: str) -> np.ndarray:
        filled = pgd.recover_series(trained(cloudy, f"images-{name}"), cloudy, quiet=True).sel(time=given.time)
        errors = filled.SST.values - truth
        both = errors**2, np.abs(errors) <= 1.645 * filled.SST_std.values
        return np.array([[[one[at].mean() for one, at in zip(part, hidden, strict=True) if at.any()]] for part in both])

    means = each("geostat.training.steady_mean", none) + each("geostat.covariance.fitting.TRUSTED_COUNT", 4, 16)
    compare(score, means, each("geostat.covariance.persistence.LASTING", 0.6, 0.95))


def trends(ocean: Ocean) -> None:
    """The date alone, in the two years that follow each stretch of months."""
    cases = torch.from_numpy(ocean.train.values[:, ocean.sea])
    cases, times = cases - cases.mean(0), [as_time(time) for time in ocean.train.time.values]
    days, channel = to_days(times), torch.zeros(cases.shape[1]).long()
    for changes in trying(each("geostat.time.calendar._cautious_trend", likeliest, none)):
        errors = []
        for first, last in ((0, 44), (0, 56), (0, 68), (0, 80), (12, 56), (24, 68), (24, 80), (0, 92)):
            calendar, _ = fit_calendar(cases[first:last], days[first:last], Clock.of(times[first:last]), channel)
            means = torch.stack([calendar.mean(day) for day in days[last : last + MONTHS]])
            errors.append((means - cases[last : last + MONTHS]).square().mean().sqrt().item())
        print(f"trend, {label_of(changes)}: RMSE {mean_of(errors)}")


def likeliest(errors: torch.Tensor) -> int:
    return int(errors.sum(1).argmin())


def none(*_: Any) -> int:
    return 0


def held_out_months(path: str) -> series.Archive:
    """Three months of the training year are the later times, and the other nine are trained on."""
    year = xarray.load_dataset(path).drop_encoding().isel(time=slice(YEAR))
    held = np.concatenate([4 * day + np.arange(120) for day in (45, 165, 285)])
    year.isel(time=np.append(np.setdiff1d(range(YEAR), held), held)).to_netcdf(OUT / "air.nc")
    return series.Archive(f"{OUT}/air.nc:{YEAR - len(held)}")


def means_over_time(path: str) -> None:
    print("means over time:", series.means_row(held_out_months(path), 50, 3))
    archive = held_out_months(path)
    dynamics: Any = archive.prior.parts["time"].dynamics
    dynamics.shares, dynamics.durations = dynamics.shares[:-1], dynamics.durations[:-1]
    print("without the term for one year's seasons:", series.means_row(archive, 50, 3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for flag in ("--ocean", "--images", "--air"):
        parser.add_argument(flag)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    OUT.mkdir(parents=True, exist_ok=True)
    if args.ocean:
        trends(ocean := Ocean(args.ocean))
        gaps(ocean)
        readings(ocean)
    if args.images:
        images(args.images)
    if args.air:
        means_over_time(args.air)
