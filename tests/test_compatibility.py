"""The public API and the flags as the first release offered them."""

import importlib
import subprocess
import sys

import lightning
import numpy as np
import pytest
import torch
import yaml
from helpers import read, words

import pgd
import pgd.compare
import pgd.predict
import pgd.train
from data_gen.__main__ import main as data_gen
from pgd.inference.cases import Case, Readings
from pgd.storage.moved import moved

SAMPLER = {
    **dict(sampler="sosag-pbs", guidance="step", steps=5, draws=2, particles=2, tempering=10.0, proposal="heun"),
    **dict(weighting="pbs", resampling="multinomial", ess_threshold=0.7, churn=0.1, spread=0.3, sigma_max=20.0),
    **dict(sigma_min=0.5, spacing="edm", network=True, network_above=0.6, antithetic=False, final_solve=True),
    **dict(nugget=1e-4, krylov=2, coefficient_weight=0.2, solution_weight=0.3, residual_weight=0.02),
    **dict(precision="float32", chunk=3),
}


def flags(**options):
    return words(*(part for key, value in options.items() for part in (f"--{key.replace('__', '.')}", value)))


def test_every_flag(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty.yaml").write_text("seed: 1\n")
    sizes = dict(split="test", samples=24, resolution=8, seed=4, shards=2, shard=1, config="empty.yaml")
    data_gen(
        ["rd2", "--snapshots", "--overwrite", *flags(**sizes, out="d.h5", constants__feed=0.03, recipe__noise=0.02)]
    )
    data_gen(["darcy", "--resume", *flags(samples=24, resolution=8, out="darcy.h5")])
    assert read("d.h5", "snapshots/u").shape == (12, 10, 8, 8)

    data = dict(config="empty.yaml", data="darcy.h5", fields="a=a,u=u", problem="darcy", constants__source=1.0)
    model = dict(
        model__network="compact", model__preconditioning="covariance", model__widths="[4]", model__dense_modes=8
    )
    optimiser = {f"optimiser__{key}": 2 for key in ("batch_size", "log_sigma_mean", "log_sigma_std", "averaging")}
    training = dict(inputs="a", validation="darcy.h5", minutes=1, seed=3, workers=0, checkpoint_seconds=9, out="run")
    training |= dict(optimiser__learning_rate=1e-3, trainer__max_steps=2, **data, **model, **optimiser)
    pgd.train.main(["--overwrite", *flags(**training)])
    pgd.train.main(["--resume", *flags(**training | {"trainer__max_steps": 3})])
    assert pgd.load_prior("run").training["steps"] == 3

    simulated = dict(task="joint", observed=9, cases=2, layout="lines", cases_per_layout=1, noise=0.01, batch_size=1)
    pgd.predict.main(
        ["--overwrite", *flags(**data, **simulated, **SAMPLER, prior="run", seed=2, out="a", trainer__devices=1)]
    )
    assert yaml.safe_load((tmp_path / "a/config.yaml").read_text()).items() >= (SAMPLER | simulated).items()
    (tmp_path / "s.csv").write_bytes("x;y;u;case\n0,5;0,5;0,008;é\n".encode("cp1252"))
    pgd.predict.main(
        ["--resume", *flags(prior="run", sensors="s.csv", encoding="cp1252", decimal=",", parameters="{}", out="b")]
    )
    assert read("b/predictions.h5", "case_name")[0].decode() == "é"

    (tmp_path / "grid.yaml").write_text(
        "data: darcy.h5\nprior: run\ncases: 1\nsampler: [gaussian]\ntrainer: {accelerator: cpu}\n"
    )
    for flag in ("--resume", "--overwrite"):
        pgd.compare.main([flag, *flags(config="grid.yaml", out="c")])
    capsys.readouterr()
    for command in (pgd.train, pgd.predict):
        with pytest.raises(SystemExit):
            command.main(["--print_config", "--trainer.devices=2"])
        assert yaml.safe_load(capsys.readouterr().out)["trainer"]["devices"] == 2


def test_the_whole_python_api(darcy):
    class Own(pgd.Problem):
        inputs, outputs = ("a",), ("u",)

        def make_grid(self, shape):
            return pgd.Grid(shape, (1.0, 1.0), (False, False), (0.0, 0.0))

        def residual(self, fields, parameters):
            return fields["u"] - self.solve(fields, parameters)["u"]

        def solve(self, fields, parameters):
            return {"u": fields["a"] * self.constants["gain"]}

    prior, readings = pgd.load_prior(darcy / "run"), {"x": [0.2, 0.6], "y": 0.4, "a": [3, 12], "case": ["p", "q"]}
    assert (prior.fields, prior.grid, prior.training["steps"]) == (("a", "u"), pgd.Grid((16, 16)), 60)
    options = dict(noise=0.0, case="q", problem=Own((16, 16), gain=1e-3), parameters={}, seed=1, device="cpu")
    posterior = pgd.recover(prior, readings, **options, **SAMPLER)
    assert (
        isinstance(posterior, pgd.Posterior) and posterior.diagnostics["residual"] == 0 and posterior.plot(["u"]).axes
    )
    assert posterior.samples["a"].shape == (2, *posterior.std["a"].shape) and isinstance(posterior.warnings, list)
    assert (posterior.probability["a"] == (posterior.mean["a"] - 3) / 9).all()

    dataset = pgd.FieldDataset([darcy / "test.h5"], "a=a,u=u", "darcy", {"low": 3.0}, ["a"])
    cases = pgd.ObservedCases(dataset, "inverse", 30, 0.0, 3, 1, "lines", 2)
    module = pgd.PosteriorModule(prior, "inverse", dataset.problem, 1, **SAMPLER)
    ((result,),) = lightning.Trainer(accelerator="cpu", logger=False).predict(module, pgd.case_loader(cases, 2, [1]))
    scores = module.scoreboard.compute()
    for metric, key, arrays in (
        (pgd.RelativeL2(), "rel_l2/u", (result.mean["u"], result.truth["u"])),
        (pgd.ErrorRate(7.5), "error_rate/a", (result.mean["a"], result.truth["a"])),
        (pgd.EffectiveSampleSize(), "ess_mean", (result.ess,)),
    ):
        metric.update(*(torch.from_numpy(array)[None] for array in arrays))
        assert (metric.compute().item(), metric.standard_error()) == (pytest.approx(scores[key]), 0)
    assert issubclass(pgd.PgdError, Exception) and issubclass(pgd.PgdWarning, UserWarning)


@pytest.mark.parametrize("name", moved())
def test_a_moved_module_imports_under_its_old_name(name):
    old = vars(importlib.import_module(name))
    for home in map(importlib.import_module, moved()[name]):
        assert all(key in old for key, value in vars(home).items() if callable(value))


@pytest.mark.parametrize(
    ("command", "absent"),
    [
        *(
            (f"{name} --help", "torch")
            for name in ("data_gen", *(f"pgd.{own}" for own in ("train", "predict", "compare", "place", "convert")))
        ),
        ("pgd.train --data absent.nc --trainer.devices 2", "torch"),
        ("pgd.predict --stpes 3", "torch"),
        ("pgd.predict --prior darcy --sensors absent.csv", "torch"),
        ("pgd.predict --beside gme", "torch"),
    ],
)
def test_heavy_imports_wait_until_they_are_needed(tmp_path, command, absent):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", *command.split()], capture_output=True, text=True, cwd=tmp_path
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "jsonargparse" in imported and absent not in imported and "Traceback" not in done.stderr


@pytest.mark.filterwarnings("ignore::pgd.PgdWarning")
def test_the_parts_that_the_released_benchmarks_built_by_hand(darcy):
    from pgd.inference.assembly import make_guidance, make_smc
    from pgd.inference.settings import choose_settings
    from pgd.inference.windows import prepare
    from pgd.sampling.guidance import GuidedModel
    from pgd.sampling.randomness import CaseNoise, generator
    from pgd.sampling.schedule import noise_levels
    from pgd.sampling.sensors import Sensors
    from pgd.sampling.system import SensorSystem

    from pgd.inference.batch import Batch

    sensors = Sensors(torch.zeros(2).long(), torch.tensor([[0.5, 1], [3, 3]]), torch.zeros(2), (1, 4, 4))
    assert sensors.read(torch.arange(16.0).view(1, 1, 4, 4)).tolist() == [[3, 15]]

    prior, dataset = pgd.load_prior(darcy / "run"), pgd.FieldDataset(darcy / "test.h5")
    case, _ = pgd.ObservedCases(dataset, "inverse", 10)[0]
    batch, levels = Batch([case], [case.readings], dataset.problem, prior.fit), noise_levels(12, 80, 0.05)
    settings = choose_settings(dataset.problem, "inverse", guidance="covariance", proposal="bridge", steps=12)
    system, noise = SensorSystem(prior.fit.covariance, batch.sensors), CaseNoise([generator(0)], 1, 2)
    model = GuidedModel(prior.denoiser, make_guidance(settings, batch, system, levels, 1.0), noise.cases)
    start = prior.fit.covariance.colour(noise.normal(prior.fit.mean[None]), levels[0])
    with torch.no_grad():
        draw = make_smc(settings, batch).run(model, start, levels, noise).draw(noise)
    assert (batch.sensors.read(draw) - batch.values).abs().max() < 0.1 and dataset.doubts == []

    prior = pgd.load_prior("kolmogorov")
    case = Case(0, "0", Readings(np.ones(2, int), np.array([[1.0, 1], [2, 2]]), np.zeros(2), np.ones(2)))
    settings = choose_settings(prior.problem(), "inverse", prior)
    flow, _, stages = prepare(
        settings, Batch([case], [case.readings], prior.problem(), prior.fit), 0, prior.denoiser.learner
    )
    assert stages[0].time == flow.problem.duration and stages[-1].time <= 0
