"""The paper's core stands alone, and a prior's models compete and compose by one set of rules."""

import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, generate, train
from scipy.stats import ttest_rel

import pgd
from pgd import PgdWarning
from pgd.inference.auto import choose_settings
from pgd.inference.contest import CHANCE, contest
from pgd.modules.data import FieldDataModule
from pgd.numerics.randomness import generator

FORMATS = ROOT / "tests/formats/4"
READINGS = {"x": [0.3, 0.6], "y": [0.5, 0.4], "u": [0.001, 0.002]}
PAPERS_RUN = """
import pgd.predict, pgd.train
pgd.train.main("--data {data} --out run --model.widths [4] --trainer.max_steps 2".split())
pgd.predict.main("--data {data} --prior run --cases 1 --sampler sosag-pbs --steps 4 --out out".split())
pgd.recover("darcy", {readings}, sampler="sosag-pbs", steps=2, draws=1)
print(pgd.__file__)
"""


def test_the_paper_trains_and_runs_with_the_other_subjects_deleted(darcy, tmp_path):
    shutil.copytree(ROOT / "pgd", tmp_path / "pgd", ignore=shutil.ignore_patterns("geostat", "modal"))
    shutil.copytree(ROOT / "conf", tmp_path / "conf")
    code = PAPERS_RUN.format(data=darcy / "train.h5", readings=READINGS)
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert str(tmp_path) in done.stdout and (tmp_path / "out/metrics.json").exists()


@pytest.mark.parametrize("name", ["gaps", "mesh", "rain", "residual"])
def test_the_record_steers_nothing_and_a_prior_is_saved_whole(name, tmp_path):
    prior, readings = pgd.load_prior(FORMATS / name / "train"), pd.read_csv(FORMATS / name / "readings.csv")
    readings = readings[readings["time"] == readings["time"][0]] if "time" in readings else readings
    replace(prior, record={}).save(tmp_path / "prior.safetensors")
    again = pgd.load_prior(tmp_path)
    again.record.clear()
    first, second = (pgd.recover(one, readings, quiet=True, draws=4) for one in (prior, again))
    assert set(again.parts) == set(prior.parts) and (first.method, first.warnings) == (second.method, second.warnings)
    assert np.allclose(first.samples[prior.fields[0]], second.samples[prior.fields[0]], atol=1e-3, equal_nan=True)


def test_the_contest_is_a_paired_t_test():
    for seed in range(40):
        holder, luck = torch.rand(2, 6, generator=generator(seed))
        challenger = 100 * holder + luck - 0.7
        expected = ttest_rel(challenger, 100 * holder, alternative="less").pvalue < CHANCE
        assert contest(challenger, 100 * holder).won == expected
    assert not contest(torch.zeros(1), torch.ones(1)).won and not contest(holder * torch.nan, holder).won


@pytest.mark.parametrize("count", [20, 57, 400])
def test_the_cases_that_judge_a_contest_picked_no_weights(tmp_path, count):
    np.savez(tmp_path / "d.npz", u=np.random.default_rng(0).normal(size=(count, 4, 4)))
    data = FieldDataModule(pgd.FieldDataset(tmp_path / "d.npz"), 4)
    data.keep_trial_apart()
    parts = [data.training.indices, data.validation.indices, data.trial.indices]
    assert all(parts) and sorted(sum(parts, [])) == list(range(count))


@pytest.mark.parametrize("options", [["--minutes", 2], ["--minutes", 10], ["--model.network", "none"]])
def test_a_linear_pde_keeps_its_solver_whatever_the_minutes(tmp_path, options):
    run = train(generate("poisson", tmp_path / "d.h5", 60, 8), tmp_path / "run", "--model.modes", 8, *options)
    assert (pgd.load_prior(run).archive is None) == ("--minutes" in options)
    assert "linear solver" in pgd.recover(run, READINGS, noise=0).reason


def test_a_problem_with_derived_fields_can_hold_a_contest(tmp_path, capsys):
    train(generate("ns-bounded", tmp_path / "d.h5", 12, 16), tmp_path / "run", "--model.modes", 8, "--minutes", 2)
    assert "times the U-Net's" in capsys.readouterr().out


class Harmful(torch.nn.Module):
    def __init__(self, inputs, outputs, grid, widths=None):
        super().__init__()
        self.outputs, self.bias = outputs, torch.nn.Parameter(torch.ones(()))

    def forward(self, x, sigma):
        return 0 * x[:, : self.outputs] + self.bias


def test_a_network_that_is_worse_than_the_gaussian_fit_is_not_used_in_silence(tmp_path):
    data, name = generate("ns", tmp_path / "d.h5", 100, 8), f"{__name__}.Harmful"
    with pytest.warns(PgdWarning, match="auto will not use the network"):
        train(data, tmp_path / "run", "--model.network", name, "--problem", "ns")
    readings = {"x": [0.3, 0.6], "y": [0.5, 0.4], "w": [0.1, -0.1], "sigma": 0.01}
    assert pgd.recover(tmp_path / "run", readings).settings["network"] is False
    with pytest.warns(PgdWarning, match="did not beat its Gaussian"):
        pgd.recover(tmp_path / "run", readings, network=name, steps=3)


def test_a_useless_option_is_named_among_any_number_of_others():
    problem = pgd.load_prior("darcy").problem()
    every_option = vars(choose_settings(problem, "forward"))
    with pytest.warns(PgdWarning) as caught:
        choose_settings(problem, "forward", **every_option | {"churn": 0.7})
    assert [str(one.message) for one in caught] == ["--churn has no effect here. It needs --proposal heun."]


def test_only_a_method_that_uses_the_dates_says_so(tmp_path, capsys):
    import xarray

    days = pd.date_range("2000-01-01", periods=48, freq="MS")
    values = np.random.default_rng(0).normal(size=(48, 5, 5)) + 4 * np.cos(np.arange(48) * np.pi / 6)[:, None, None]
    xarray.DataArray(values, {"time": days, "y": np.arange(5.0), "x": np.arange(5.0)}, name="u").to_netcdf(
        tmp_path / "u.nc"
    )
    run = train(tmp_path / "u.nc", tmp_path / "run", "--model.modes", 0)
    for sampler, said in (("auto", "dates: used for the seasons"), ("gem", "dates: not used for the seasons")):
        pgd.recover(run, {"x": [1, 3], "y": [1, 2], "u": [4.0, 3.0], "time": "2004-01-01"}, noise=0.1, sampler=sampler)
        assert said in capsys.readouterr().out


def test_the_checks_of_a_warp_and_of_modal_diffusion_compose(tmp_path, monkeypatch):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 8)
    centres = rng.uniform(0.3, 0.7, (120, 2, 1, 1))
    plumes = np.maximum(np.exp(-((x[:, None] - centres[:, 0]) ** 2 + (x - centres[:, 1]) ** 2) / 0.1) - 0.2, 0)
    np.savez(tmp_path / "d.npz", c=plumes)
    options = ["--model.network", "none", "--model.modes", 8, "--bounds", "c=0:"]
    prior = pgd.load_prior(train(tmp_path / "d.npz", tmp_path / "run", *options, steps=50))
    prior.parts["modal"].most_readings = 64
    i, j = np.indices((4, 4)).reshape(2, -1) * 2
    readings = {"x": x[i], "y": x[j], "c": plumes[0, i, j] + rng.normal(0, 0.02, 16).clip(0) * (plumes[0, i, j] > 0)}
    monkeypatch.setattr("pgd.modal.screening._suspect", lambda *_: suspects.pop() if suspects else None)
    monkeypatch.setattr("pgd.modal.screening._error_of_fault", lambda *_: 100.0)
    suspects = [5]
    both = pgd.recover(prior, readings, quiet=True)
    assert both.method == "modal" and both.samples["c"].min() >= 0 and both.diagnostics["loo_rmse/c"] < 0.2
    # The warp's check has the last word on what modal diffusion suspects, and the user hears of it.
    assert not suspects and any("row 6" in line for line in both.warnings)
    assert any("unlike the prior's" in line for line in pgd.recover(prior, readings | {"c": 40.0}, noise=0.1).warnings)
