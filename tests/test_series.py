"""Series of maps, on a made-up archive whose weather drifts east over seasons."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from helpers import finish, predict, read, start, train
from scipy.ndimage import gaussian_filter

import pgd
from pgd.errors import PgdError, PgdWarning
from pgd.geostat.covariance.space_time import AtTime, FixedNetwork, SpaceTime, joined
from pgd.inference.recovery import Recovery
from pgd.numerics.randomness import generator
from pgd.observation import Readings
from pgd.screening.measured import cases_for, read_for

SHAPE, TRAINED, COUNT = (12, 8), 730, 900
DATES = pd.date_range("2001-01-01", periods=COUNT)
X, Y = (axis.ravel().astype(float) for axis in np.indices(SHAPE))


def weather():
    rng, fields = np.random.default_rng(0), [np.zeros((24, 8))]
    for _ in range(COUNT + 40):
        fresh = gaussian_filter(rng.standard_normal((24, 8)), 1.3, mode="wrap")
        fields.append(0.9 * np.roll(fields[-1], 1, 0) + 2 * fresh)
    return np.array(fields)[-COUNT:, :12]


def trained_on(folder, fields, times):
    coordinates = {"time": times, "x": np.arange(12.0), "y": np.arange(8.0)}
    xarray.DataArray(fields, coordinates, name="u").to_netcdf(folder / "archive.nc")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pgd.geostat.covariance.fitting.ITERATIONS", 8)
        patch.setattr("pgd.geostat.covariance.fitting.SETS", ((12, None), (40, None)))
        patch.setattr("pgd.geostat.covariance.dynamics.ITERATIONS", 15)
        return pgd.load_prior(
            train(folder / "archive.nc", folder / "run", "--model.network", "none", "--model.modes", 0)
        )


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    folder, season = tmp_path_factory.mktemp("series"), 4 * np.cos(2 * np.pi * np.arange(COUNT) / 365.25)
    fields = 10 + season[:, None, None] * np.linspace(0.5, 1, 8) + weather()
    prior = trained_on(folder, fields[:TRAINED], DATES[:TRAINED])
    return SimpleNamespace(folder=folder, prior=prior, fields=fields, truth=fields.reshape(COUNT, -1))


def table_of(world, days, count, moving=False, noise=0.0):
    rng, days = np.random.default_rng(1), np.asarray(days)
    nodes = np.stack([np.random.default_rng(day * moving).choice(len(X), count, replace=False) for day in days]).ravel()
    when = days.repeat(count)
    values = world.truth[when, nodes] + noise * rng.standard_normal(len(when))
    return pd.DataFrame({"time": DATES[when], "x": X[nodes], "y": Y[nodes], "u": values})


def cases_of(prior, table, noise=None, **options):
    return cases_for(read_for(prior, prior.problem(), table, noise), prior, prior.problem(), **options)


def results_of(prior, table, noise=None, **options):
    with warnings.catch_warnings(action="ignore"):
        results = Recovery(prior, prior.problem(), "joint", **options)(cases_of(prior, table, noise, **options))
    return sorted(results, key=lambda result: result.time or 0)


def draws_of(prior, table, noise=None, **options):
    """`(time, draw, node)`."""
    return np.stack([r.samples["u"].reshape(-1, len(X)) for r in results_of(prior, table, noise, **options)])


def rmse(draws, truth):
    return np.sqrt(np.mean((draws.mean(1) - truth) ** 2))


def coverage(draws, truth):
    return np.mean(np.abs(draws.mean(1) - truth) <= 1.645 * draws.std(1, ddof=1))


def test_dates_and_then_neighbouring_times_lower_the_error(world):
    days = np.arange(735, 765)
    table = table_of(world, days, 4, moving=True)
    undated = table.assign(time=days.repeat(4)).rename(columns={"time": "case"})
    draws = [draws_of(world.prior, undated, 0.0)]
    draws += [draws_of(world.prior, table, 0.0, history=history) for history in ("none", "past", "both")]
    errors = np.array([rmse(some, world.truth[days]) for some in draws])
    assert (errors[1:] < 0.97 * errors[:-1]).all(), errors
    assert 0.85 < coverage(draws[-1], world.truth[days]) < 0.96
    assert "no times" in world.prior.background.describe_times(cases_of(world.prior, undated[:4]), True)


def test_means_over_time_have_honest_error_bars(world):
    days = np.arange(740, 860)
    draws = draws_of(world.prior, table_of(world, days, 3, noise=0.3), 0.3)
    means, truth = draws.reshape(20, 6, *draws.shape[1:]).mean(1), world.truth[days].reshape(20, 6, -1).mean(1)
    assert 0.8 < coverage(means, truth) < 0.97
    scatter = draws - draws.mean(1, keepdims=True)
    fields = scatter.reshape(*scatter.shape[:2], *SHAPE)
    assert np.corrcoef(fields[1:, :, 1:].ravel(), fields[:-1, :, :-1].ravel())[0, 1] > 0.6  # the errors drift east too


def test_gaps_and_forecasts_come_after_the_tables_cases(world):
    table = table_of(world, [745, 740, 741, 742, 744], 40)
    cases = cases_of(world.prior, table, forecast=30)
    assert [case.name for case in cases[:7]] == [str(DATES[day].date()) for day in (745, 740, 741, 742, 744, 743, 746)]
    assert "1 time without readings filled in; 30 times forecast" in world.prior.background.describe_times(cases, True)
    draws, truth = draws_of(world.prior, table, forecast=30), world.truth[740:776]
    stds = draws.std(1, ddof=1).mean(1)
    assert stds[5] < stds[3] < stds[6] < stds[8] < stds[-1]
    assert stds[-1] == pytest.approx(weather().std(), rel=0.25)
    assert max(rmse(draws[None, step], truth[None, step]) for step in (3, 6)) < 0.7 * stds[-1]


def test_the_past_never_uses_a_later_reading(world):
    table = table_of(world, np.delete(np.arange(740, 760), 9), 12, noise=0.3)
    table.loc[(table.index % 12 == 0) & (table.index >= 7 * 12), "u"] = 9.5  # stuck, which only later times prove
    later = table.time > DATES[750]
    changed = table.assign(u=table.u + later * np.random.default_rng(0).normal(2, 3, len(table)))
    whole, *others = (draws_of(world.prior, one, history="past")[:11] for one in (table, changed, table[~later]))
    for other in others:
        np.testing.assert_allclose(other, whole, atol=1e-4)
    assert np.abs(draws_of(world.prior, changed)[:11] - draws_of(world.prior, table)[:11]).max() > 0.1


def test_one_case_of_a_series_is_as_in_the_whole(world):
    table = table_of(world, np.arange(740, 760), 6, noise=0.2)
    posterior = pgd.recover(world.prior, table, case=str(DATES[750].date()), quiet=True)
    np.testing.assert_allclose(posterior.samples["u"].reshape(-1, len(X)), draws_of(world.prior, table)[10], atol=1e-4)
    alone = pgd.recover(world.prior, table[table.time == DATES[750]], quiet=True)
    np.testing.assert_allclose(
        alone.mean["u"].ravel(), draws_of(world.prior, table, history="none")[10].mean(0), atol=1e-4
    )


def test_readings_between_steps_inform_the_steps(world):
    table = table_of(world, np.arange(740, 752), 10, moving=True)
    table["time"] += pd.to_timedelta(np.arange(len(table)) % 2 * 4 + 3, "h")
    results = [result for result in results_of(world.prior, table) if not len(result.readings)]
    assert [result.name[:10] for result in results] == [str(day.date()) for day in DATES[741:752]]
    means = np.stack([result.mean["u"].reshape(1, -1) for result in results])
    assert rmse(means, world.truth[741:752]) < 0.7 * weather().std()


def test_the_covariance_is_that_of_its_formula_and_of_its_draws(world):
    prior, rng = world.prior, np.random.default_rng(0)
    part, sites = prior.parts["time"], Readings(np.zeros(5, int), rng.uniform(2, 6, (5, 2)), *np.zeros((2, 5)))
    sensors, model, times = (
        prior.fit.observe([sites], prior.grid),
        SpaceTime(part.anomalies, part.dynamics),
        [-1, 0, 1.5],
    )
    parts = [sensors, sensors.select(slice(1, 4)), sensors]
    observation, steps = joined(parts, times)
    matrix, columns = model.matrix(observation, steps), torch.cat(list(model.columns(observation, steps, 0.0)))
    network = FixedNetwork(part.anomalies, part.dynamics, sensors)
    torch.testing.assert_close(network.matrix(observation, steps), matrix)
    torch.testing.assert_close(next(network.columns(observation, steps, 0.0)), columns)
    now = AtTime(model, steps, 0.0).product(parts[1].transpose(torch.eye(3))).flatten(1).T
    torch.testing.assert_close(now, columns[:, 5:8])
    readings = []
    for seed in range(40):
        paths = model.paths(100, generator(seed))
        fields = (part.anomalies.as_fields(paths.at(time)) for time in times)
        readings.append(torch.cat([some.read(x) for some, x in zip(parts, fields, strict=True)], 1))
    assert (torch.cat(readings).T.cov() - matrix).abs().max() < 0.12 * matrix.max()


def test_faulty_stations_are_named_and_each_has_its_noise(world):
    days, count = np.arange(735, 835), 48
    table = table_of(world, days, count, noise=0.2).assign(station=np.tile([f"s{n}" for n in range(count)], len(days)))
    values = table.u.to_numpy().reshape(-1, count).copy()
    values[:, 0] += 2
    values[:, 1] += np.linspace(0, 3, len(days))
    values[60:, 2] = values[60, 2]
    values[:, 3] += np.random.default_rng(2).normal(0, 1, len(days))
    values[50, 4] += 30
    cases = cases_of(world.prior, table.assign(u=values.ravel()))
    said = sorted(line for case in cases for line in case.warnings if line.startswith("Station"))
    assert [line.split()[1] for line in said] == ["s0", "s1", "s2"]
    assert all(fault in line for fault, line in zip(("biased, by +", "drifts", "stuck"), said, strict=True))
    sigma, excluded = (
        dict(zip(cases[70].stations, column, strict=True)) for column in (cases[70].readings.sigma, cases[70].excluded)
    )
    assert sigma["s0"] == pytest.approx(2, rel=0.3)
    assert sigma["s3"] == pytest.approx(1, rel=0.25)
    assert np.median(list(sigma.values())) == pytest.approx(0.2, rel=0.25)
    assert excluded["s2"]
    assert list(cases[50].stations[cases[50].excluded]) == ["s4"]


def test_plain_numbers_are_times_and_a_trend_is_not_carried_far(tmp_path):
    fields = weather() + np.arange(COUNT)[:, None, None] / 40
    prior, world = (
        trained_on(tmp_path, fields[:200], 0.1 * np.arange(200)),
        SimpleNamespace(truth=fields.reshape(COUNT, -1)),
    )
    days = np.arange(210, 226)
    table = table_of(world, days, 5, moving=True).assign(time=(0.1 * days).round(1).repeat(5))
    alone, together = (draws_of(prior, table, 0.0, history=history, forecast=1) for history in ("none", "both"))
    assert rmse(together, world.truth[210:227]) < 0.9 * rmse(alone, world.truth[210:227]) < 1.1 * weather().std()
    with pytest.warns(PgdWarning, match="too far from the prior's archive"):
        far = pgd.recover(prior, table[:5].assign(time=80.0), noise=0.0, quiet=True)
    assert far.std["u"].mean() > 2 * alone[0].std(0).mean()
    with pytest.raises(PgdError, match="times are standard dates and the prior's are plain numbers"):
        cases_of(prior, table_of(world, days, 5), forecast=1)


def test_a_season_that_the_archive_lacks_gets_a_warning_and_wider_bars(world, tmp_path):
    winter = np.flatnonzero(DATES.month.isin([12, 1, 2]))
    prior, table = trained_on(tmp_path, world.fields[winter], DATES[winter]), table_of(world, [750], 5)
    january = pgd.recover(prior, table, noise=0.0, quiet=True)
    with pytest.warns(PgdWarning, match="lacks this season"):
        july = pgd.recover(prior, table.assign(time="2003-07-15"), noise=0.0, quiet=True)
    assert not january.warnings
    assert july.std["u"].mean() > 2 * january.std["u"].mean()


def test_a_dataset_is_a_series_too(world, tmp_path, blank_panels, capsys):
    coordinates = {"time": DATES[740:752], "x": np.arange(12.0), "y": np.arange(8.0)}
    xarray.DataArray(world.fields[740:752], coordinates, name="u").to_netcdf(tmp_path / "later.nc")
    options = [
        "--prior",
        world.folder / "run",
        "--data",
        tmp_path / "later.nc",
        "--observed",
        5,
        "--cases_per_layout",
        1,
    ]
    alone, together = (predict(tmp_path / history, *options, "--history", history) for history in ("none", "both"))
    assert "dates: used for the seasons" in capsys.readouterr().out
    assert together["rmse/u"] < 0.9 * alone["rmse/u"] < weather().std()


def test_two_processes_and_a_resumed_run_give_the_same_series(world, tmp_path, blank_panels, monkeypatch):
    table_of(world, [743, 740, 741, 745, 746], 8, noise=0.2).to_csv(tmp_path / "stations.csv", index=False)
    options = [
        "--prior",
        world.folder / "run",
        "--sensors",
        tmp_path / "stations.csv",
        "--forecast",
        2,
        "--batch_size",
        2,
    ]
    several = start("pgd.predict", *options, "--out", tmp_path / "two", "--trainer.devices", 2)
    predict(tmp_path / "one", *options)
    call = Recovery.__call__
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Recovery, "__call__", lambda self, cases: call(self, cases) if cases[0].index < 4 else 1 / 0)
        predict(tmp_path / "resumed", *options)
    predict(tmp_path / "resumed", *options, "--resume")
    finish(several)
    one = xarray.load_dataset(tmp_path / "one" / "predictions.nc")
    assert list(one.time.to_numpy()) == list(DATES[740:749].to_numpy())
    for other in ("two", "resumed"):
        xarray.testing.assert_equal(xarray.load_dataset(tmp_path / other / "predictions.nc"), one)
        draws = [read(tmp_path / run / "predictions.h5", "samples/u") for run in ("one", other)]
        assert len(draws[0]) == 5
        np.testing.assert_array_equal(*draws)
