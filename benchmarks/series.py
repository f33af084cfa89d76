"""pgd on series with dates, beside its peers: `python -m benchmarks.series FILE.nc:TRAINING_TIMES ...`.

Each file is trained on its first times with no network, and tested on stretches of the rest, each with its own sensors.
Moving sensors, forecasts and means over time go with the last file.
"""

import argparse
import warnings
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

import pgd
from benchmarks import peers
from benchmarks.archives import EARTH, trained_prior
from benchmarks.common import publish
from benchmarks.peers_in_time import climatology, space_time_interpolation
from pgd.domain.times import to_days, to_iso
from pgd.inference.recovery import Recovery
from pgd.modules.loop import predict_cases
from pgd.reporting.tables import Estimate, Table, mean_of
from pgd.screening.measured import cases_for, read_for

STRETCHES, LENGTH, FORECASTS, PEER_REACH = 8, 24, 32, 3


class Archive:
    def __init__(self, given: str) -> None:
        path, _, times = given.rpartition(":")
        dataset, self.trained = pgd.FieldDataset(path), int(times)
        self.prior, self.inside = trained_prior(path, self.trained), dataset.inside[0]
        grid: Any = self.prior.grid
        (self.name,) = self.prior.fields
        self.values = np.stack([case[0].double().numpy()[self.inside] for case in dataset])
        self.times = np.array([dataset.time(index) for index in range(len(dataset))])
        self.dates = np.array([to_iso(time) for time in self.times])
        self.anomalies = self.values - climatology(self.values, to_days(self.times.tolist()), self.trained)
        self.train = self.anomalies[: self.trained]
        self.points = np.stack(grid.mesh(), -1)[self.inside]
        self.km = grid.places()[0].numpy()[self.inside.ravel()] * np.deg2rad(grid.spacing[1]) * EARTH

    def stretches(self, count: int, length: int) -> list[np.ndarray]:
        starts = np.linspace(self.trained, len(self.values) - length, count).astype(int)
        return [start + np.arange(length) for start in starts]

    def nodes(self, count: int, *seed: int) -> np.ndarray:
        return np.random.default_rng([*seed, count]).choice(len(self.km), count, replace=False)

    def table(self, times: np.ndarray, nodes: np.ndarray) -> pd.DataFrame:
        """Exact readings, with no noise stated, at `nodes (time, sensor)` or `(sensor,)`."""
        when, where = (part.ravel() for part in np.broadcast_arrays(times[:, None], nodes))
        lon, lat = self.points[where].T
        return pd.DataFrame({"time": self.dates[when], "lon": lon, "lat": lat, self.name: self.values[when, where]})

    def recovered(self, table: pd.DataFrame, *kinds: str, **options: Any) -> np.ndarray:
        """`(kind, time, ..., node)`, of the results' `mean`, `std` or `samples`."""
        prior, problem = self.prior, self.prior.problem()
        cases = cases_for(read_for(prior, problem, table, None), prior, problem, **options)
        results = predict_cases(Recovery(prior, problem, problem.tasks[0], **options), cases)
        results.sort(key=attrgetter("time"))
        return np.array([[getattr(one, kind)[self.name][..., self.inside] for one in results] for kind in kinds])

    def moments(self, table: pd.DataFrame, **options: Any) -> np.ndarray:
        return self.recovered(table, "mean", "std", **options)


def scores(moments: np.ndarray, truth: np.ndarray, read: np.ndarray) -> tuple[float, float]:
    """The mean's squared error, and the share of the nodes not `read` that lie within 1.645 standard deviations."""
    errors = moments[0] - truth
    covered = np.abs(errors) <= 1.645 * moments[1]
    unread = np.ones(errors.shape, bool)
    np.put_along_axis(unread, np.broadcast_to(read, (len(errors), read.shape[-1])), False, 1)
    return float(np.mean(errors**2)), float(covered[unread].mean())


def root(squares: Iterable[float]) -> Estimate:
    """The RMSE, with its standard error over the stretches."""
    mean = mean_of(list(squares))
    return Estimate(mean.value**0.5, (mean.standard_error or 0) / (2 * mean.value**0.5))


def tuned(squares: Sequence[Sequence[float]]) -> np.ndarray:
    """From `(stretch, setting)`, the column of the setting that is best overall."""
    return np.array(squares)[:, np.mean(squares, 0).argmin()]


def compared(ours: Sequence[tuple[float, float]], theirs: np.ndarray, date_alone: Sequence[float]) -> list[Any]:
    squares, coverage = np.array(ours).T
    ratio = root(squares).value / root(theirs).value
    paired = mean_of(((squares - ratio**2 * theirs) / (2 * ratio * theirs.mean())).tolist()).standard_error
    return [
        *(str(root(part)) for part in (date_alone, theirs, squares)),
        f"{ratio:.3f} ± {paired:.3f}",
        round(100 * coverage.mean()),
    ]


def fixed_row(archive: Archive, count: int, **options: Any) -> list[Any]:
    ours, theirs, date_alone = [], [], []
    few = len(archive.values) - archive.trained <= LENGTH  # then the stretches differ in their sensors alone
    for seed, times in enumerate(archive.stretches(STRETCHES // 2 if few else STRETCHES, LENGTH)):
        nodes, test = archive.nodes(count, seed), archive.anomalies[times]
        ours.append(scores(archive.moments(archive.table(times, nodes), **options), archive.values[times], nodes))
        theirs.append([np.mean(rms**2) for rms in peers.optimal_interpolation(archive.train, test, archive.km, nodes)])
        date_alone.append(np.mean(test**2))
    return [archive.name, count, *compared(ours, tuned(theirs), date_alone)]


def moving_row(archive: Archive, count: int, history: str = "both") -> list[Any]:
    """The peer has three times on each side, so a stretch's first and last three are not scored."""
    ours, theirs, date_alone, scored = [], [], [], slice(PEER_REACH, -PEER_REACH)
    lags = np.arange(-PEER_REACH * (history != "none"), PEER_REACH * (history == "both") + 1)
    for times in archive.stretches(STRETCHES, LENGTH // 2):
        nodes = np.stack([archive.nodes(count, time) for time in times])
        moments = archive.moments(archive.table(times, nodes), history=history)
        ours.append(scores(moments[:, scored], archive.values[times[scored]], nodes[scored]))
        errors = [
            peer_errors(archive, time, nodes[time - times[0] + lags].ravel(), lags.repeat(count))
            for time in times[scored]
        ]
        theirs.append(np.mean(errors, 0))
        date_alone.append(np.mean(archive.anomalies[times[scored]] ** 2))
    return [f"{count} moving sensors, --history {history}", *compared(ours, tuned(theirs), date_alone)]


def forecast_rows(archive: Archive, count: int, leads: Sequence[int]) -> list[list[Any]]:
    found: dict[int, list[Any]] = {lead: [] for lead in leads}
    for seed, times in enumerate(archive.stretches(FORECASTS, 8 + max(leads))):
        nodes, lags = archive.nodes(count, seed), np.arange(-PEER_REACH, 1)
        moments = archive.moments(archive.table(times[:8], nodes), forecast=max(leads))
        for lead in leads:
            ours = scores(moments[:, None, 7 + lead], archive.values[None, times[7 + lead]], nodes[:0])
            theirs = peer_errors(archive, times[7 + lead], np.tile(nodes, len(lags)), lags.repeat(count) - lead)
            found[lead].append((ours, theirs, np.mean(archive.anomalies[times[7 + lead]] ** 2)))
    columns = {lead: list(zip(*rows, strict=True)) for lead, rows in found.items()}
    return [
        [f"forecast from {count} fixed sensors, step {lead}", *compared(ours, tuned(theirs), date_alone)]
        for lead, (ours, theirs, date_alone) in columns.items()
    ]


def peer_errors(archive: Archive, time: int, nodes: np.ndarray, lags: np.ndarray) -> list[float]:
    readings = archive.anomalies[time + lags, nodes][None]
    maps = space_time_interpolation(archive.train, archive.km, nodes, lags, readings)
    return [np.mean((estimate - archive.anomalies[time]) ** 2) for estimate in maps]


def means_row(archive: Archive, count: int, months: int = 4) -> list[Any]:
    """The coverage of means over time, each taken draw by draw."""
    month, found = round(30 / archive.prior.training["times"]["step"]), []
    for seed, times in enumerate(archive.stretches(months, month)):
        nodes = archive.nodes(count, seed)
        both = archive.recovered(archive.table(times, nodes), "samples")[0], archive.values[times]
        means = ([part.reshape(-1, length, *part.shape[1:]).mean(1) for part in both] for length in (1, 6, month))
        moments = ((np.stack([draws.mean(1), draws.std(1, ddof=1)]), truth) for draws, truth in means)
        found.append([100 * scores(*pair, nodes)[1] for pair in moments])
    return [count, *(str(mean_of(column.tolist())) for column in np.array(found).T)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archives", nargs="+")
    parser.add_argument("--tables", nargs="+", default=["fixed", "moving", "means"])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    archives = list(map(Archive, args.archives))
    last, ending = archives[-1], ["pgd", "pgd / peer", "coverage (%)"]
    if "fixed" in args.tables:
        rows = [fixed_row(archive, count) for archive in archives for count in (3, 10, 50, 200)]
        publish(
            "series_fixed", Table("Fixed sensors", ["field", "sensors", "date alone", "seasonal OI", *ending], rows)
        )
    if "moving" in args.tables:
        rows = [moving_row(last, 50)] + forecast_rows(last, 100, (1, 4))
        publish("series_moving", Table("Neighbouring times", ["task", "date alone", "space-time OI", *ending], rows))
    if "means" in args.tables:
        rows = [means_row(last, count) for count in (10, 50)]
        publish("series_means", Table("Coverage (%)", ["sensors", "one time", "six times", "a month"], rows))
