"""Bounded fields from training to results."""

import contextlib
import io
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import ROOT, predict, train

import pgd
from pgd.errors import PgdError

FIELD = Path("/work/shared/inputs/field")
NO_NETWORK = ("--model.network", "none", "--model.modes", 0)
pytestmark = pytest.mark.filterwarnings("ignore::pgd.errors.PgdWarning")


@pytest.fixture(scope="module")
def showers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("showers")
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(ROOT / "examples/showers.py")
        undated = xarray.load_dataset("showers.nc").isel(time=slice(150)).drop_vars("time").rename_dims(time="case")
        undated.to_netcdf("showers.nc")
        train("showers.nc", folder / "run", *NO_NETWORK)
    assert "bounds: rain is at least 0 mm, warped by the power 0." in printed.getvalue()
    return folder


@pytest.fixture(scope="module")
def prior(showers):
    return pgd.load_prior(showers / "run")


@pytest.fixture
def gauges(showers):
    return pd.read_csv(showers / "gauges.csv")


def recover(prior, table, **options):
    return pgd.recover(prior, table, quiet=True, **options)


def at_gauges(result, table):
    """`(draw, gauge)`."""
    nodes = np.abs(result.grid.positions().numpy() - table[["lon", "lat"]].to_numpy()[:, None]).sum(2).argmin(1)
    return result.samples["rain"].reshape(len(result.samples["rain"]), -1)[:, nodes]


def test_draws_keep_the_bound_and_the_readings(prior, gauges):
    result = recover(prior, gauges, noise=0)
    assert result.bounds == {"rain": (0, None)} and result.samples["rain"].min() == 0 and not result.warnings
    assert sorted(result.readings.value) == sorted(gauges.rain)
    assert np.allclose(at_gauges(result, gauges), gauges.rain, atol=0.05)
    assert (at_gauges(result, gauges)[:, gauges.rain == 0] == 0).all()


def test_zeros_are_evidence_and_the_spread_follows_the_case(prior, gauges):
    dry, storm = recover(prior, gauges.assign(rain=0.0)), recover(prior, gauges.assign(rain=2 * gauges.rain + 10))
    assert (dry.samples["rain"] == 0).mean() > 0.9 and not dry.warnings
    assert storm.std["rain"].mean() > 10 * dry.std["rain"].mean()


def test_noise_is_in_the_fields_units(prior, gauges):
    wet, noisy = gauges.rain > 2, gauges.assign(rain=gauges.rain + 0.3 * np.random.default_rng(0).normal(size=25))
    result = recover(prior, noisy, noise=0.3, draws=64, antithetic=False)
    assert at_gauges(result, gauges)[:, wet].std(0) == pytest.approx(0.3, rel=0.25)
    assert (result.readings.sigma == 0.3).all() and result.samples["rain"].min() == 0
    assert recover(prior, noisy).diagnostics["noise/rain"] == pytest.approx(0.3, rel=0.6)


def test_a_shower_is_kept_and_a_fault_is_not(prior, gauges):
    shower, fault = (recover(prior, gauges.assign(rain=peak * (gauges.index == 3))) for peak in (40.0, 4000.0))
    assert not shower.set_aside.any() and shower.mean["rain"].max() > 20
    assert fault.readings.value[fault.set_aside].tolist() == [4000] and fault.mean["rain"].max() < 2


def test_shuffled_gauges_are_warned_of_though_the_day_is_wet_or_many_are_dry(prior, showers):
    days = xarray.load_dataset(showers / "showers.nc").rain
    for day in np.flatnonzero((days > 0).mean(("lat", "lon")) > 0.3)[:6]:
        table = days[day].to_dataframe().reset_index()[["lon", "lat", "rain"]].sample(80, random_state=day)
        shuffled = table.assign(rain=np.random.default_rng(day).permutation(table.rain))
        said = [" ".join(recover(prior, one, draws=2).warnings) for one in (table, shuffled)]
        assert ["hardly better" in text for text in said] == [False, True]


def test_readings_beyond_the_bounds_are_named(prior, gauges):
    result = recover(prior, gauges.assign(rain=gauges.rain.where(gauges.index > 0, -7)), noise=0)
    assert "rain is at least 0 mm in the prior" in " ".join(result.warnings) and result.samples["rain"].min() == 0


def test_means_over_boxes_are_means_of_the_rain(prior, showers):
    truth = xarray.open_dataset(showers / "showers.nc").rain
    day, size = (
        truth[truth.values.std((1, 2)).argmax()],
        [4 * float(truth[axis].diff(axis)[0]) for axis in ("lon", "lat")],
    )
    centres = day.coarsen(lat=4, lon=4, boundary="trim").mean()
    result = recover(prior, centres.to_dataframe().reset_index(), footprint=size, noise=0)
    means = result.samples["rain"][:, :16, :12].reshape(-1, 4, 4, 3, 4).mean((2, 4))
    # A box also sees a little of the nodes round it, and the domain's edge cuts the first ones.
    assert np.allclose(means[:, 1:, 1:].mean(0), centres.values.T[1:, 1:], rtol=0.1)
    assert result.diagnostics["misfit/rain"] < 0.02


def test_scores_and_sites_are_in_the_fields_units(prior, showers, tmp_path, blank_panels):
    predict(tmp_path, "--data", showers / "showers.nc", "--prior", showers / "run", "--cases", 3, "--observed", 30)
    assert xarray.open_dataset(tmp_path / "predictions.nc").rain_p05.min() == 0
    archive = xarray.open_dataset(showers / "showers.nc").rain
    assert np.allclose(prior.mean_fields()["rain"], archive.mean("case").T, atol=1e-4)
    expected = pgd.place_sensors(prior, 3).expected_error["rain"][0]
    assert expected == pytest.approx(float(archive.var("case").mean()) ** 0.5, rel=0.2)


def test_ice_on_a_mesh_stays_between_two_bounds(tmp_path):
    source = np.random.default_rng(0)
    points, waves = source.random((80, 2)), 3 * source.normal(size=(2, 30))
    edge = np.cos(points @ waves + source.uniform(0, 7, 30)) @ source.normal(size=(30, 61)) / 4
    ice = np.clip(0.5 + 0.5 * edge.T + 4 * (points[:, 1] - 0.5), 0, 1)
    np.savez(tmp_path / "ice.npz", points=points, ice=ice[1:])
    run = train(tmp_path / "ice.npz", tmp_path / "run", *NO_NETWORK)
    result = recover(run, {"x": points[:20, 0], "y": points[:20, 1], "ice": ice[0, :20]}, noise=0)
    draws = result.samples["ice"]
    assert result.bounds == {"ice": (0, 1)} and (draws.min(), draws.max()) == (0, 1)
    assert np.abs(result.mean["ice"] - ice[0]).mean() < 0.4 * np.abs(ice[1:].mean(0) - ice[0]).mean()
    assert (draws[:, 20:][:, (ice[1:, 20:] == 0).all(0)] == 0).all() and (ice[1:, 20:] == 0).all(0).any()
    assert np.isin(draws, [0, 1]).mean() == pytest.approx(np.isin(ice[0], [0, 1]).mean(), abs=0.1)


def test_the_bounds_can_be_overridden(showers, gauges, tmp_path):
    xarray.open_dataset(showers / "showers.nc").isel(case=slice(7), lat=slice(5), lon=slice(5)).to_netcdf(
        tmp_path / "few.nc"
    )
    for bounds, ends in (("none", {}), ("rain=0:500", {"rain": (0, 500)})):
        run = train(tmp_path / "few.nc", tmp_path / bounds[:4], *NO_NETWORK, "--bounds", bounds)
        assert recover(run, {"lon": [2.0], "lat": [44.0], "rain": [0.0]}).bounds == ends
    with pytest.raises(PgdError, match="beyond its --bounds"):
        train(tmp_path / "few.nc", tmp_path / "tight", "--bounds", "rain=1:")


@pytest.mark.skipif(not FIELD.exists(), reason="needs the shared inputs")
def test_the_fields_bounded_file(tmp_path):
    result = recover(train(FIELD / "bounded.nc", tmp_path / "run", *NO_NETWORK), FIELD / "bounded.readings.csv")
    right = np.load(FIELD / "bounded.right.npz")
    assert result.samples["rain"].min() >= right["low"]
    assert np.abs(result.mean["rain"].T - right["truth"]).mean() < 0.5
