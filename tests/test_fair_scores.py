"""Scores that do not depend on how a posterior was drawn, or on how its readings came."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from helpers import ROOT, predict, read
from scipy import stats

import pgd
from pgd.data.marginal import marginal
from pgd.metrics.scoreboard import Scoreboard
from pgd.metrics.scores import CRPS
from pgd.numerics import CaseNoise, generator

pytestmark = [pytest.mark.usefixtures("blank_panels"), pytest.mark.filterwarnings("ignore::pgd.PgdWarning")]
FORMATS = ROOT / "tests/formats"
SEA, BUOYS = FORMATS / "2/train", FORMATS / "2/buoys.csv"


@pytest.mark.parametrize("count", [2, 3, 4, 8])
@pytest.mark.parametrize("mirrored", [False, True])
def test_an_exact_posterior_gets_its_crps_from_every_kind_of_draws(count, mirrored):
    draws = CaseNoise([generator(0)], count, 1, mirrored).normal(torch.empty(1, 200, 200))
    truth = torch.randn(1, 200, 200, generator=generator(1))
    assert CRPS()(draws[None], truth, mirrored).item() == pytest.approx(np.pi**-0.5, rel=0.02)


def test_kriging_gets_the_crps_of_its_own_gaussian():
    prior, board, exact, rng = pgd.load_prior(SEA), Scoreboard(), [], np.random.default_rng(0)
    for seed in range(30):
        result = pgd.recover(prior, BUOYS, draws=4, seed=seed, noise=0.5, quiet=True)
        mean, std = result.mean["sst"], result.std["sst"]
        result.truth = {"sst": mean + std * (z := rng.standard_normal(mean.shape))}
        exact.append(np.nanmean(std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)))
        board.update(result)
    assert board.compute()["crps/sst"] == pytest.approx(np.mean(exact), rel=0.03)


def test_draws_meet_exact_readings_between_nodes_and_the_moments_need_no_draws():
    table = pd.read_csv(BUOYS).query("abs(lat) < 60").assign(lon=lambda t: t.lon + 11, lat=lambda t: t.lat + 7)
    few, many = (
        pgd.recover(SEA, table, noise=0, draws=count, at=table[["lon", "lat"]], quiet=True) for count in (1, 16)
    )
    assert many.diagnostics["misfit"] < 2e-3 and many.points["std"].max() < 0.01
    assert all(
        np.allclose(getattr(few, kind)["sst"], getattr(many, kind)["sst"], equal_nan=True) for kind in ("mean", "std")
    )


@pytest.mark.parametrize(("name", "options"), [("rain", {"case": "2020-02-01"}), ("residual", {"noise": 0})])
def test_exact_quantiles_are_those_of_many_draws(name, options):
    given = FORMATS / f"4/{name}/train", FORMATS / f"4/{name}/readings.csv"
    few, many = (pgd.recover(*given, draws=count, history="none", quiet=True, **options) for count in (2, 1000))
    (field,), size = few.fields, few.std[few.fields[0]].mean()
    draws, known, level = many.samples[field], marginal(few, field), np.median(few.mean[field])
    assert np.abs(few.mean[field] - draws.mean(0)).mean() < 0.03 * size
    assert np.abs(few.std[field] - draws.std(0)).mean() < 0.08 * size
    assert np.abs(known.quantile(0.95) - np.quantile(draws, 0.95, 0)).mean() < 0.15 * size
    assert np.abs(known.above(level) - (draws > level).mean(0)).mean() < 0.02


def test_a_dataset_and_a_table_of_the_same_readings_give_the_same_maps(tmp_path):
    prior = pgd.load_prior(folder := FORMATS / "4/residual/train")
    fields = 3 * np.random.default_rng(0).standard_normal((2, 8, 8))
    xarray.DataArray(fields, {"case": [0, 1], "x": np.arange(8.0), "y": np.arange(8.0)}, name="u").to_netcdf(
        tmp_path / "d.nc"
    )
    predict(tmp_path / "out", "--prior", folder, "--data", tmp_path / "d.nc", "--observed", 16, "--cases", 1)
    x, y, u, std = (
        read(tmp_path / "out/predictions.h5", name)[0]
        for name in ("observations/point_x", "observations/point_y", "observations/value", "std/u")
    )
    assert np.allclose(std, pgd.recover(prior, {"x": x, "y": y, "u": u}, noise=0, quiet=True).std["u"], atol=1e-4)
