"""Readings that could give a wrong map with narrow error bars."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from helpers import ROOT, solved_cases, train

import pgd
from pgd.geostat.covariance import fitting
from pgd.modal.denoiser import ModalDenoiser
from pgd.modal.model import ModalPrior
from pgd.numerics import CaseNoise, generator

pytestmark = pytest.mark.filterwarnings("ignore::pgd.PgdWarning")
FORMATS = ROOT / "tests/formats"


def stored(name):
    return pgd.load_prior(FORMATS / name / "train")


def usual_case(prior, seed=0):
    """A draw of the prior's Gaussian, as a table of every node."""
    mean, covariance = prior.gaussian()
    field = prior.fit.physical(mean + covariance.draws(CaseNoise([generator(seed)], 1)))
    return pd.DataFrame(np.c_[prior.grid.positions(), field.flatten()], columns=["x", "y", *prior.fields]).dropna()


def recover(prior, table, **options):
    return pgd.recover(prior, table, quiet=True, **options)


@pytest.fixture
def archive_of(tmp_path, monkeypatch):
    """Trains on `cases (case, x, y)` of a measured field, briefly."""
    monkeypatch.setattr(fitting, "SETS", ((12, None), (40, None)))
    monkeypatch.setattr(fitting, "ITERATIONS", 15)

    def trained(cases):
        axes = {name: np.arange(float(size)) for name, size in zip(("case", "x", "y"), cases.shape, strict=True)}
        xarray.DataArray(cases, axes, name="u", attrs={"units": "K"}).to_netcdf(tmp_path / "archive.nc")
        return pgd.load_prior(
            train(tmp_path / "archive.nc", tmp_path / "run", "--model.network", "none", "--model.modes", 0)
        )

    return trained


def exact_readings(field, count):
    """A table of `count` random nodes, and a mask of the others."""
    x, y = np.unravel_index(np.random.default_rng(0).permutation(field.size)[:count], field.shape)
    unread = np.ones(field.shape, bool)
    unread[x, y] = False
    return {"x": x, "y": y, "u": field[x, y]}, unread


def test_shuffled_readings_are_warned_of_and_sound_ones_are_not():
    prior = stored("2")
    for seed in range(3):
        table = usual_case(prior, seed).sample(70, random_state=seed)
        shuffled = table.assign(sst=np.random.default_rng(seed).permutation(table.sst))
        said = [any("hardly better" in line for line in recover(prior, one).warnings) for one in (table, shuffled)]
        assert said == [False, True]


@pytest.mark.parametrize("distance", [0.04, 0.0004])
def test_a_close_pair_leaves_the_map_as_it_was(distance):
    prior = stored("4/residual")
    table = usual_case(prior).query("x < 7").sample(12, random_state=0)
    pair = pd.concat([table, table[:1] + [distance, 0, 0.2]])
    alone, beside = (recover(prior, one, noise=0) for one in (table, pair))
    assert np.abs(beside.mean["u"] - alone.mean["u"]).max() < 0.3 and beside.std["u"].max() < 1.2 * alone.std["u"].max()
    assert "closer together than the nodes can resolve" in beside.warnings[0] and not alone.warnings


@pytest.mark.parametrize("cells", [0.1, 0.001])
def test_a_close_pair_leaves_the_source_of_a_pde_as_it_was(cells):
    prior, rng = pgd.load_prior("poisson"), np.random.default_rng(0)
    u, (i, j) = solved_cases(prior.problem(), 1)[0]["u"][0].numpy(), rng.integers(5, 122, (2, 30))
    table = pd.DataFrame({"x": i / 127, "y": j / 127, "u": u[i, j]})
    pair = pd.concat([table, table[:1] + [cells / 127, 0, 0.03 * u.std()]])
    alone, beside = (recover(prior, one, noise=0) for one in (table, pair))
    assert (beside.mean["a"] - alone.mean["a"]).std() < 0.3 * alone.mean["a"].std()
    assert "closer together than the nodes can resolve" in beside.warnings[0] and not alone.warnings


def test_a_blocked_rain_gauge_is_set_aside():
    prior = stored("4/rain")
    months = pd.date_range("2020-01-01", periods=40, freq="MS")
    cases = [usual_case(prior, seed).iloc[::2].assign(time=month) for seed, month in enumerate(months)]
    table = pd.concat(cases).rename(columns={"x": "lon", "y": "lat"})
    table["rain"] = prior.transform.warps[0].inverse(torch.tensor(table.rain.to_numpy())).numpy()
    blocked = table.assign(rain=table.rain.where(table.index != 20, 0))
    for readings, stuck in ((table, 0), (blocked, 1)):
        with pytest.warns(pgd.PgdWarning) as caught:
            last = recover(prior, readings, case=months[-1])
            pgd.recover_series(prior, readings, draws=2, quiet=True)
        said = {str(one.message) for one in caught if "Station" in str(one.message)}
        assert ["stuck at 0 mm" in line for line in said] == [True] * stuck and last.set_aside.sum() == stuck


def test_an_archive_of_a_few_rough_patterns_is_recovered_exactly(archive_of):
    rng = np.random.default_rng(0)
    cases = np.tensordot(rng.standard_normal((41, 11)), rng.standard_normal((11, 12, 12)), 1) / 11**0.5
    result = recover(archive_of(cases[:40]), exact_readings(cases[40], 25)[0], noise=0)
    assert (result.mean["u"] - cases[40]).std() < 2e-3


def test_dense_readings_of_a_front_that_the_archive_lacks(archive_of):
    x, y = np.mgrid[:40, :40] / 40
    smooth = [np.cos(3 * (i * x + j * y) + i - j) / (1 + i + j) for i in range(5) for j in range(5)]
    cases = np.tensordot(np.random.default_rng(0).standard_normal((21, 25)), smooth, 1)
    melted = 3 * np.exp(-((x - 0.2) ** 2 + (y - 0.3) ** 2) / 0.003)
    table, unread = exact_readings(truth := cases[20] + melted, 1000)
    result = recover(archive_of(cases[:20]), table, noise=0)
    near, error = unread & (melted > 0.03), result.mean["u"] - truth
    assert (np.abs(error) < 1.645 * result.std["u"])[near].mean() > 0.85


@pytest.mark.parametrize(("row", "set_aside"), [(-1, 0), (0, 1)], ids=["hottest", "coldest"])
def test_a_peak_that_is_sharper_than_the_modes_is_kept_and_a_fault_is_not(row, set_aside):
    prior, quick = stored("4/mesh"), {"particles": 64, "steps": 16}
    field, (x, y) = recover(prior, FORMATS / "4/mesh/readings.csv", **quick).mean["T"].copy(), prior.grid.positions().T
    field[node := field.argsort()[row]] += 6
    result = recover(prior, {"x": x.numpy(), "y": y.numpy(), "T": field}, noise=0.1, **quick)
    assert result.set_aside.sum() == set_aside and (set_aside or abs(result.mean["T"][node] - field[node]) < 1)


def test_an_overload_is_not_taken_for_noise():
    """The family is two loads of one pattern, with an exact denoiser, and the case is 1.1 times the higher."""
    prior = stored("4/mesh")
    modes = prior.models[0].modes
    modes = modes.with_variances(modes.variance * (1e-6 + (torch.arange(len(modes.variance)) == 0)), 1e-6 * modes.white)
    modal = ModalPrior(modes, ModalDenoiser(torch.ones(1), width=4), torch.full((1,), 1e-6))
    modal.most_readings, modal.denoiser.forward = 64, lambda z, sigma: (z / (sigma**2 + 1e-6)).tanh()
    prior, (x, y) = replace(prior, models=(modal, *prior.models[1:])), prior.grid.positions().T
    for load in (1.0, 1.1):
        field = prior.fit.physical(modal.fields(torch.tensor([[load]])))[0, 0].numpy()
        nodes = modes.modes[0, 0].abs().argsort()[-5:]
        result = recover(
            prior, {"x": x[nodes].numpy(), "y": y[nodes].numpy(), "T": field[nodes]}, particles=64, steps=16
        )
        assert np.abs(result.mean["T"] - field)[nodes].max() < 0.1
        assert any("unlike those of any training case" in line for line in result.warnings) == (load > 1)
