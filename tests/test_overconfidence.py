"""Readings that could give a wrong map with narrow error bars."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT

import pgd
from pgd.gaussian import condition
from pgd.geostat.covariance import fitting, fronts
from pgd.modal.denoiser import ModalDenoiser
from pgd.modal.model import ModalPrior
from pgd.numerics import CaseNoise, generator
from pgd.observation import Readings, observe
from pgd.screening.measured import cases_for, read_for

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


def screened(prior, table):
    return cases_for(read_for(prior, prior.problem(), table, None), prior, prior.problem())


def reading(grid, nodes, values):
    sites = Readings(np.zeros(len(nodes), int), grid.positions()[nodes].numpy(), values.numpy(), np.zeros(len(nodes)))
    return observe(sites, grid, torch.ones(1, *grid.shape, dtype=torch.bool))


@pytest.fixture
def quick_fit(monkeypatch):
    monkeypatch.setattr(fitting, "SETS", ((12, None), (40, None)))
    return lambda cases, grid: fitting.fit_archive(cases, torch.ones(1, *grid.shape, dtype=torch.bool), grid)


def test_shuffled_readings_are_warned_of_and_sound_ones_are_not():
    prior = stored("2")
    for seed in range(3):
        table = usual_case(prior, seed).sample(70, random_state=seed)
        shuffled = table.assign(sst=np.random.default_rng(seed).permutation(table.sst))
        said = [any("hardly better" in line for line in screened(prior, one)[0].warnings) for one in (table, shuffled)]
        assert said == [False, True]


@pytest.mark.parametrize("distance", [0.04, 0.0004])
def test_a_close_pair_leaves_the_map_as_it_was(distance):
    prior = stored("4/residual")
    table = usual_case(prior).query("x < 7").sample(12, random_state=0)
    pair = pd.concat([table, table[:1] + [distance, 0, 0.2]])
    alone, beside = (recover(prior, one, noise=0) for one in (table, pair))
    assert np.abs(beside.mean["u"] - alone.mean["u"]).max() < 0.3 and beside.std["u"].max() < 1.2 * alone.std["u"].max()
    assert "closer together than the nodes can resolve" in beside.warnings[0] and not alone.warnings


def test_a_blocked_rain_gauge_is_set_aside():
    prior = stored("4/rain")
    months = pd.date_range("2020-01-01", periods=40, freq="MS")
    cases = [usual_case(prior, seed).iloc[::2].assign(time=month) for seed, month in enumerate(months)]
    table = pd.concat(cases).rename(columns={"x": "lon", "y": "lat"})
    table["rain"] = prior.transform.warps[0].inverse(torch.tensor(table.rain.to_numpy())).numpy()
    blocked = table.assign(rain=table.rain.where(table.index != 20, 0))
    sound, found = (
        prior.background.check_series(prior, read_for(prior, prior.problem(), one, None).cases, "both", False)
        for one in (table, blocked)
    )
    assert not any(case.warnings for case in sound) and found[-1].excluded.sum() == 1
    assert ["stuck at 0 mm" in line for case in found for line in case.warnings] == [True]


def test_an_archive_of_a_few_rough_patterns_is_recovered_exactly(quick_fit):
    grid, source = pgd.Grid((12, 12)), generator(0)
    cases = torch.randn(41, 11, generator=source) @ torch.randn(11, 144, generator=source) / 11**0.5
    covariance, nodes = quick_fit(cases[:40], grid), torch.randperm(144, generator=source)[:25]
    truth = (cases[40] - covariance.offset).double()
    observation = reading(grid, nodes, truth[nodes])
    assert (condition(covariance, observation).mean(observation.values).flatten() - truth).std() < 2e-3


def test_dense_readings_of_a_front_that_the_archive_lacks(quick_fit, monkeypatch):
    monkeypatch.setattr(fronts, "DENSE", 200)
    monkeypatch.setattr(fitting, "ITERATIONS", 15)
    grid, source = pgd.Grid((24, 24)), generator(0)
    x, y = grid.positions().T.float()
    smooth = torch.stack([torch.cos(3 * (i * x + j * y) + i - j) / (1 + i + j) for i in range(5) for j in range(5)])
    cases = torch.randn(21, 25, generator=source) @ smooth
    covariance, nodes = quick_fit(cases[:20], grid), torch.randperm(576, generator=source)
    usual = (cases[20] - covariance.offset).double()
    melted = (-((x - 0.2) ** 2 + (y - 0.3) ** 2) / 0.005).exp()
    truth = usual + 3 * melted
    observation = reading(grid, nodes[:300], truth[nodes[:300]])
    none, own = fronts.find_fronts(
        condition(covariance, observation), torch.stack([usual, truth])[:, nodes[:300]], [1, 1]
    )
    errors, covered = [], []
    for one in (covariance, own):
        mean, variance = (
            part.flatten()[nodes[300:]] for part in condition(one, observation).moments(observation.values)
        )
        errors.append((error := mean - truth[nodes[300:]]).std())
        covered.append((error**2 < 1.645**2 * variance).double().mean())
    assert none is None and errors[1] < 0.9 * errors[0] and covered[1] > 0.85 > covered[0]
    detail = own.detail(CaseNoise([source], 200)).flatten(1)
    assert detail.square().mean().item() == pytest.approx(own.amplitude.square().mean().item(), rel=0.15)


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
