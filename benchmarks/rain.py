"""pgd on daily rain, beside its peers: `python -m benchmarks.rain FILE.nc:TRAINING_DAYS [--gauges CSV]`.

The file is trained on its first days for a minute, and tested on the rest. The peers are tuned on the test days.
"""

import argparse
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist
from scipy.special import ndtri

import pgd
import pgd.train
from benchmarks.common import FOLDER, publish
from pgd.inference.recovery import Recovery
from pgd.modules.loop import predict_cases
from pgd.observation import Readings, observe
from pgd.reporting.tables import Table, mean_of
from pgd.screening.measured import prepare, read_for

COUNTS, LAYOUTS, DRAWS, GAUGE_STRIDE = (10, 30, 100), 15, 8, 4
RADII, NUGGETS, BELIEFS = (3, 5, 8, 15, np.inf), (1e-4, 3e-3, 3e-2, 0.2), (2, 8)
"""The peers' tapers in degrees, their nuggets, and for how many readings a variance factor of 1 counts."""
LEVELS = (np.arange(50) + 0.5) / 50
WET = 0.05
"""In mm. The archive is rounded to 0.1."""


class Rain:
    def __init__(self, given: str, training: list[str]) -> None:
        path, _, days = given.rpartition(":")
        out, dataset = FOLDER / "rain" / Path(path).stem, pgd.FieldDataset(path)
        if not (out / "prior.safetensors").exists():
            out.mkdir(parents=True, exist_ok=True)
            xarray.open_dataset(path).isel(time=slice(int(days))).drop_encoding().to_netcdf(out / "train.nc")
            pgd.train.main(["--data", str(out / "train.nc"), "--out", str(out), "--resume", *training])
        values = np.stack([dataset.with_gaps(index)[0] for index in range(len(dataset))]).astype(float)
        self.prior, self.inside = pgd.load_prior(out), np.isfinite(values).all(0)  # a few nodes miss some days
        self.train, self.test = np.split(values[:, self.inside], [int(days)])
        self.dates = [dataset.label(index) for index in range(int(days), len(dataset))]
        self.points = self.prior.grid.positions().numpy()[self.inside.ravel()]
        self.flat = np.array([np.cos(np.deg2rad(self.points[:, 1].mean())), 1])

    def draws(
        self, points: list[np.ndarray], values: list[np.ndarray], *samplers: str, count: int = DRAWS
    ) -> np.ndarray:
        """`(sampler, seed, case, draw, node)`, from a table that states neither noise nor dates."""
        prior, problem = self.prior, self.prior.problem()
        case, (lon, lat) = np.repeat(np.arange(len(values)), [len(row) for row in values]), np.concatenate(points).T
        table = {"case": case, "lon": lon, "lat": lat, prior.fields[0]: np.concatenate(values)}
        cases = prepare(read_for(prior, problem, table, None).cases, prior, problem, None, False)
        self.set_aside = sum(len(case.readings) - len(case.used) for case in cases)
        found = [
            [result.samples[prior.fields[0]][:, self.inside] for result in predict_cases(recovery, cases)]
            for sampler, seed in product(samplers, (0, 1))
            for recovery in [Recovery(prior, problem, "joint", seed, sampler=sampler, draws=count)]
        ]
        return np.reshape(found, (len(samplers), 2, len(cases), count, -1))

    def reader(self, points: np.ndarray) -> np.ndarray:
        """`H`, `(point, node)`."""
        count, inside = len(points), torch.from_numpy(self.inside[None])
        observation = observe(Readings(np.zeros(count, int), points, *np.zeros((2, count))), self.prior.grid, inside)
        return observation.transpose(observation.noise.new_ones(count).diag())[:, 0].numpy()[:, self.inside]

    def kriging(self, power: float, cases: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Iterator[np.ndarray]:
        """For each setting, quantiles `(day, target, level)`. A case is `H`, the readings of some days, and `H` of the
        targets. Kriging is of the rain to this `power`, with a variance factor for each day, and is cut off at zero.
        """
        mean, sample = (self.train**power).mean(0), np.cov(self.train.T**power)
        distance = cdist(self.points * self.flat, self.points * self.flat)
        for radius, nugget, belief in product(RADII, NUGGETS, BELIEFS):
            covariance = sample * np.exp(-0.5 * (distance / radius) ** 2) + nugget * np.diag(sample.diagonal())
            quantiles = []
            for read, values, target in cases:
                inverse, across = (
                    np.linalg.pinv(read @ covariance @ read.T, hermitian=True),
                    target @ covariance @ read.T,
                )
                misfits, gain = values**power - read @ mean, across @ inverse
                factor = (belief + (misfits @ inverse * misfits).sum(1)) / (belief + len(read))
                variance = (target @ covariance * target).sum(1) - (gain * across).sum(1)
                std = np.sqrt(factor[:, None] * variance.clip(0))
                centre = target @ mean + misfits @ gain.T
                quantiles.append((centre[..., None] + std[..., None] * ndtri(LEVELS)).astype(np.float32))
            yield np.concatenate(quantiles).clip(0) ** (1 / power)


def fair_crps(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Of each case. One run's draws mirror one another, so the pairs are across the two seeds."""
    pairs = np.mean([np.abs(draws[0] - np.roll(draws[1], turn, 1)).mean((1, 2)) for turn in range(DRAWS)], 0)
    return np.abs(draws - truth[:, None]).mean((0, 2, 3)) - pairs / 2


def quantile_crps(quantiles: np.ndarray, truth: np.ndarray) -> np.ndarray:
    errors = truth.astype(np.float32)[..., None] - quantiles
    return 2 * (errors * (LEVELS.astype(np.float32) - (errors < 0))).mean((1, 2), dtype=float)


def ratio(ours: np.ndarray, theirs: np.ndarray) -> str:
    value = ours.mean() / theirs.mean()
    return f"{value:.3f} ± {(ours - value * theirs).std() / theirs.mean() / len(ours) ** 0.5:.3f}"


def node_rows(rain: Rain, count: int) -> tuple[list[Any], list[Any]]:
    everywhere, source = np.eye(len(rain.points)), np.random.default_rng(count)
    layouts = [source.choice(len(everywhere), count, replace=False) for _ in range(LAYOUTS)]
    parts = [rain.test[start::LAYOUTS] for start in range(LAYOUTS)]
    truth, read = np.concatenate(parts), [nodes for nodes, days in zip(layouts, parts, strict=True) for _ in days]
    values = [day[nodes] for day, nodes in zip(truth, read, strict=True)]
    draws = rain.draws([rain.points[nodes] for nodes in read], values, "auto", "gaussian")
    ours, alone = (fair_crps(some, truth) for some in draws)
    cases = [(everywhere[nodes], days[:, nodes], everywhere) for nodes, days in zip(layouts, parts, strict=True)]
    peer = min((quantile_crps(found, truth) for found in rain.kriging(0.5, cases)), key=np.mean)
    scores = [str(mean_of(some.tolist())) for some in (ours, alone, peer)]
    shape = [f"{(some < WET).mean():.3f}" for some in (draws[0], truth)]
    shape += [f"{(draws[0] == 0).mean():.3f}", *(f"{np.quantile(some, 0.99):.1f}" for some in (draws[0], truth))]
    return [count, *scores, ratio(ours, peer), ratio(ours, alone)], [count, *shape, rain.set_aside]


def gauge_rows(rain: Rain, path: str) -> list[list[Any]]:
    """Each gauge is left out in turn, on days when all of them report."""
    table = pd.read_csv(path).pivot(index="time", columns=["lon", "lat"], values=rain.prior.fields[0]).dropna()
    values = table[table.index >= rain.dates[0][:10]].to_numpy()[::GAUGE_STRIDE]
    points = np.array(table.columns.tolist())
    read, others = rain.reader(points), ~np.eye(len(points), dtype=bool)
    assert read.any(1).all(), "A gauge lies on masked nodes."
    truth, days = values.T.reshape(-1, 1), len(values)
    (draws,) = rain.draws(
        [points[rest] for rest in others for _ in values], [day[rest] for rest in others for day in values], "auto"
    )
    draws = np.einsum("scdn,cn->scd", draws, read.repeat(days, 0))[..., None]
    found = {"pgd": (draws.mean((0, 2)), fair_crps(draws, truth))}

    distance = cdist(points * rain.flat, points * rain.flat) + np.diag(np.full(len(points), np.inf))
    weighted = [
        ((distance**-power @ values.T) / (distance**-power).sum(1)[:, None]).reshape(-1, 1)
        for power in (1, 1.5, 2, 3, 4)
    ]
    best = min(weighted, key=lambda mean: np.abs(mean - truth).mean())
    found["inverse-distance weighting"] = best, np.abs(best - truth)[:, 0]
    cases = [(read[rest], values[:, rest], read[~rest]) for rest in others]
    for name, power in (("kriging, clipped", 1.0), ("warped kriging", 0.5)):
        best = min(rain.kriging(power, cases), key=lambda quantiles: quantile_crps(quantiles, truth).mean())
        found[name] = best.mean(2), quantile_crps(best, truth)

    def by_day(scores: np.ndarray) -> str:
        return str(mean_of(scores.reshape(-1, days).mean(0).tolist()))

    return [
        [name, days, by_day(crps), by_day(np.abs(mean - truth)), f"{np.sqrt(np.mean((mean - truth) ** 2)):.2f}"]
        for name, (mean, crps) in found.items()
    ]


def picture(rain: Rain) -> Figure:
    """The test day whose share of wet nodes is nearest to a half, among the wettest tenth."""
    wettest = rain.test[rain.test.mean(1).argsort()[-len(rain.test) // 10 :]]
    truth = wettest[np.abs((wettest > WET).mean(1) - 0.5).argmin()]
    nodes = np.random.default_rng(0).choice(len(truth), COUNTS[1], replace=False)
    draws = rain.draws([rain.points[nodes]], [truth[nodes]], "auto", count=32).reshape(-1, len(truth))
    panels = {
        "truth": truth,
        "mean": draws.mean(0),
        "one draw": draws[0],
        "95th percentile": np.quantile(draws, 0.95, 0),
    }
    figure, colours = Figure((11, 2.3), layout="constrained"), colormaps["YlGnBu"].with_extremes(under="w", bad="0.85")
    for axes, (title, values) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        field = np.full(rain.inside.shape, np.nan)
        field[rain.inside] = values
        mesh = axes.pcolormesh(
            *rain.prior.grid.positions().T.reshape(2, *field.shape), field, cmap=colours, vmin=1e-9, vmax=truth.max()
        )
        axes.plot(*rain.points[nodes].T, "k.", markersize=3 * (title != "truth"))
        axes.set(title=title, xticks=[], yticks=[], aspect=1 / rain.flat[0])
    figure.colorbar(mesh, ax=figure.axes, label="mm", pad=0.01)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive")
    parser.add_argument("--gauges")
    parser.add_argument("--picture", help="Where to save one, as docs/images/rain.png.")
    args, training = parser.parse_known_args()
    warnings.simplefilter("ignore")
    rain = Rain(args.archive, training or ["--minutes", "1"])
    scores, shapes = map(list, zip(*(node_rows(rain, count) for count in COUNTS), strict=True))
    columns = [
        "nodes",
        "pgd",
        "without its network",
        "warped kriging",
        "pgd / warped kriging",
        "with / without network",
    ]
    publish("rain", Table(f"Fair CRPS in mm, on {len(rain.test)} days", columns, scores))
    columns = ["nodes", "dry: draws", "truth", "exactly 0", "99th percentile: draws", "truth", "readings set aside"]
    publish("rain_shape", Table("The draws' values", columns, shapes))
    if args.picture:
        picture(rain).savefig(args.picture, dpi=100)
    if args.gauges:
        columns = ["method", "days", "CRPS", "MAE of the mean", "RMSE of the mean"]
        publish("rain_gauges", Table("Each gauge left out, in mm", columns, gauge_rows(rain, args.gauges)))
