import itertools

import lightning
import numpy as np
import pytest
import torch
import xarray
from helpers import generate, on_darcy, predict, read, relative_error, train, wandb_runs
from lightning.pytorch.loggers import CSVLogger
from scipy.ndimage import distance_transform_edt

import pgd
from pgd.errors import DivergenceError
from pgd.inference import finishing
from pgd.inference.batch import Batch
from pgd.inference.recovery import Recovery
from pgd.inference.smc import GuidedDiffusion
from pgd.pdes import two_valued
from pgd.storage.presets import problem_names

pytestmark = pytest.mark.usefixtures("blank_panels")
PAPER = ["diffpde", "gem", "gem-tds", "gem-pbs", "sosag", "sosag-pbs"]


def mean_field_error(prior, dataset, channel, cases):
    return np.mean([relative_error(prior.fit.mean[channel], dataset[index][channel]) for index in range(cases)])


@pytest.mark.parametrize("sampler", [*PAPER, "auto", "gaussian", "interpolate"])
def test_every_sampler_halves_the_error_of_the_mean_field(darcy, tmp_path, sampler):
    metrics = predict(tmp_path, *on_darcy(darcy, "--sampler", sampler, "--steps", 24, "--observed", 100))
    assert metrics["rel_l2_draw/u"] < 0.5 * mean_field_error(
        pgd.load_prior(darcy / "run"), pgd.FieldDataset(darcy / "test.h5"), 1, 8
    )
    assert metrics["residual_relative"] < 1e-4


def test_every_guidance_fits_the_readings_better_than_none(darcy, tmp_path):
    options = on_darcy(
        darcy, "--task", "inverse", "--sampler", "gem-pbs", "--steps", 60, "--cases", 3, "--final_solve", False
    )
    blind = predict(tmp_path / "none", *options, "--guidance", "none")["misfit"]
    for name in ("covariance", "jacobian", "solver", "mse", "step", "whitened"):
        assert predict(tmp_path / name, *options, "--guidance", name)["misfit"] < 0.5 * blind, name


@pytest.mark.parametrize("name", problem_names())
def test_every_problem_works_with_every_sampler_and_task(tmp_path, name):
    size = 24 if name == "ns-bounded" else 12
    draws = 4 if name == "darcy" else 1  # rounding to two values makes one draw's misfit vary twofold
    prior = pgd.load_prior(train(generate(name, tmp_path / "train.h5", 96, size), tmp_path / "run", steps=2))
    dataset = pgd.FieldDataset(generate(name, tmp_path / "test.h5", 1, size, seed=2))
    for task in dataset.problem.tasks:
        case, _ = pgd.ObservedCases(dataset, task, observed=30)[0]

        def misfit(sampler, guidance, task=task, case=case):
            options = {"sampler": sampler, "guidance": guidance, "steps": 16, "draws": draws, "final_solve": False}
            return Recovery(prior, dataset.problem, task, **options)([case])[0].diagnostics["misfit"]

        blind = {name: misfit(name, "none") for name in ("diffpde", "gem", "sosag")}
        for sampler, guidance in itertools.product(PAPER, (None, "step")):
            assert misfit(sampler, guidance) < 0.8 * blind[sampler.partition("-")[0]], (task, sampler, guidance)


def test_the_refit_meets_exact_readings_and_stays_near_the_interfaces(tmp_path, monkeypatch):
    dataset, prior = pgd.FieldDataset(generate("darcy", tmp_path / "test.h5", 1, 128, seed=3)), pgd.load_prior("darcy")
    case, _ = pgd.ObservedCases(dataset, "inverse")[0]
    batch = Batch([case], [case.readings], dataset.problem, prior.fit)
    displaced = prior.fit.normalise(dataset[0].roll(1, 1))[None]
    upper = dataset[0][0].roll(1, 0).numpy() > 7.5
    far = np.maximum(distance_transform_edt(upper), distance_transform_edt(~upper)) > 12

    def refit():
        fields = finishing.finish(batch, 0, displaced, GuidedDiffusion(final_solve=True))
        solved = {**fields, **dataset.problem.solve(fields, {})}
        before, after = (
            (batch.observation.read(batch.state(state)) - batch.values).norm() for state in (solved, fields)
        )
        assert after < 0.02 * before
        return dataset.problem.residual(fields, {})[0].abs().numpy()[far].mean()

    local = refit()
    monkeypatch.setattr(two_valued, "NEARNESS_FLOOR", 100.0)  # a stationary covariance
    assert local < 0.7 * refit()


def test_the_files_hold_what_the_metrics_say(darcy, tmp_path):
    metrics = predict(tmp_path, *on_darcy(darcy, "--cases", 3, "--draws", 4, "--sampler", "gem-pbs"))
    with xarray.open_datatree(tmp_path / "predictions.h5", engine="h5netcdf") as tree:
        assert tree["samples/u"].dims == ("case", "draw", "x", "y") and tree["ess"].shape == (3, 4, 8)
        assert np.allclose(tree["std/u"], tree["samples/u"].std("draw", ddof=1))
        assert np.allclose(tree["probability/a"], (tree["samples/a"] > 7.5).mean("draw"))
        assert metrics["ess_mean"] == pytest.approx(float(tree["ess"].mean()), rel=1e-5)
        nodes = [np.rint(15 * tree[f"observations/point_{axis}"][1].values).astype(int) for axis in "xy"]
        assert np.array_equal(tree["observations/value"][1], read(darcy / "test.h5", "a")[1][*nodes])
    with xarray.open_dataset(tmp_path / "predictions.h5", group="mean", engine="h5netcdf") as mean:
        errors = [relative_error(mean["u"].values[i], read(darcy / "test.h5", "u")[i]) for i in range(3)]
        assert mean["x"][-1] == 1
    assert metrics["rel_l2/u"] == pytest.approx(np.mean(errors), rel=1e-5)
    assert {"error_rate/a", "error_rate_draw/a", "brier/a", "coverage90/u", "crps/u", "residual"} <= set(metrics)
    assert metrics["denoiser_calls"] == 4 * 4 * 8


def test_the_stored_config_reproduces_the_run_at_any_batch_size(darcy, tmp_path):
    predict(
        tmp_path / "a", *on_darcy(darcy, "--cases", 5, "--precision", "float32", "--noise", 0.1, "--sampler", "gem-pbs")
    )
    predict(tmp_path / "b", "--config", tmp_path / "a" / "config.yaml", "--batch_size", 2, "--chunk", 3)
    assert relative_error(*(read(tmp_path / name / "predictions.h5", "samples/u") for name in "ab")) < 1e-4


def test_a_default_trainer_can_guide_and_log(darcy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = pgd.PosteriorModule(
        pgd.load_prior(darcy / "run"), "inverse", sampler="gem-tds", guidance="solver", steps=10
    )
    cases = pgd.ObservedCases(pgd.FieldDataset(darcy / "test.h5"), "inverse", observed=60, cases=3)
    trainer = lightning.Trainer(accelerator="cpu", logger=CSVLogger(tmp_path))
    results = [result for batch in trainer.predict(module, pgd.case_loader(cases, 2)) for result in batch]
    assert [result.index for result in results] == [0, 1, 2]
    assert module.scoreboard.compute()["error_rate/a"] < 0.3
    assert "rel_l2/u" in next(tmp_path.rglob("metrics.csv")).read_text()


def test_the_sampler_never_sees_the_truth(darcy):
    module = pgd.PosteriorModule(pgd.load_prior(darcy / "run"), "forward", sampler="gem-pbs", steps=6)
    case, truth = pgd.ObservedCases(pgd.FieldDataset(darcy / "test.h5"), "forward", observed=20)[0]
    trainer = lightning.Trainer(accelerator="cpu", logger=False)
    ((seen, unseen),) = trainer.predict(module, pgd.case_loader([(case, truth), (case, None)]))
    assert np.allclose(seen.samples["u"], unseen.samples["u"])


def test_scores_are_kept_without_a_logger(darcy):
    module = pgd.PosteriorModule(pgd.load_prior(darcy / "run"), "forward", steps=4, draws=2)
    cases = pgd.ObservedCases(pgd.FieldDataset(darcy / "test.h5"), "forward", observed=20, cases=1)
    ((result,),) = lightning.Trainer(accelerator="cpu", logger=False).predict(module, pgd.case_loader(cases))
    expected = relative_error(result.mean["u"], result.truth["u"])
    assert module.scoreboard.compute()["rel_l2/u"] == pytest.approx(expected, rel=1e-5)


def test_data_on_other_coordinates_than_the_priors_raises_a_warning(tmp_path):
    u = np.random.default_rng(0).standard_normal((20, 8, 8))
    for name, side in (("unit", 1), ("wide", 5)):
        axes = {f"{axis}-coordinate": np.linspace(0, side, 8) for axis in "xy"}
        np.savez(tmp_path / name, u=u, **axes)
    prior = train(tmp_path / "unit.npz", tmp_path / "run")
    with pytest.warns(pgd.PgdWarning, match="data spans x 0 to 5, y 0 to 5"):
        predict(tmp_path / "out", "--prior", prior, "--data", tmp_path / "wide.npz", "--steps", 4, "--cases", 1)


def test_wandb_holds_the_error_the_ess_and_the_panels(darcy, tmp_path, offline_wandb):
    metrics = predict(tmp_path, *on_darcy(darcy, "--sampler", "gem-tds", "--cases", 2))
    (run,) = wandb_runs(tmp_path)
    assert (run["summary"]["rel_l2/u"], run["summary"]["ess_mean"]) == (
        metrics["rel_l2/u"],
        metrics["ess_mean"],
    )
    charted = {key.partition(".")[0] for row in run["history"] for key in row if not key.startswith("_")}
    assert charted == {"error", "error_draw", "ess", "panels", "sampling_step", "result"}
    assert {"steps", "particles"} <= set(run["config"]) and not {"windows", "churn", "stations"} & set(run["config"])
    curve = [row["ess"] for row in run["history"] if "ess" in row]
    assert curve == pytest.approx(read(tmp_path / "predictions.h5", "ess").mean((0, 1)), rel=1e-5) and min(curve) < 1
    assert len(list(run["folder"].glob("files/media/images/panels*.png"))) == 2


def test_a_diverging_sampler_writes_no_result(darcy, tmp_path):
    with pytest.raises(DivergenceError, match="Lower --coefficient_weight"):
        predict(tmp_path, *on_darcy(darcy, "--guidance", "mse", "--coefficient_weight", 1e12))
    assert not (tmp_path / "predictions.h5").exists() and not (tmp_path / "metrics.json").exists()


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_readings_in_the_wrong_units_raise_a_warning(darcy, factor):
    readings = pgd.ObservedCases(pgd.FieldDataset(darcy / "test.h5"), "inverse", observed=40)[0][0].readings
    with pytest.warns(pgd.PgdWarning, match="units"):
        pgd.recover(
            darcy / "run", {"x": readings.points[:, 0], "y": readings.points[:, 1], "u": factor * readings.value}
        )


def test_the_python_api_agrees_with_the_command(darcy, tmp_path, recwarn):
    columns = {"x": [0.2, 0.5, 0.83], "y": [0.2, 0.41, 0.6], "field": "a", "value": [3, 12, 12]}
    (tmp_path / "s.csv").write_text("x,y,field,value\n0.2,0.2,a,3\n0.5,0.41,a,12\n0.83,0.6,a,12\n")
    metrics = predict(tmp_path / "out", "--prior", darcy / "run", "--sensors", tmp_path / "s.csv")
    posterior = pgd.recover(pgd.load_prior(darcy / "run"), columns)
    assert np.array_equal(posterior.samples["u"], read(tmp_path / "out" / "predictions.h5", "samples/u")[0])
    assert posterior.mean["a"][3, 3] == 3 and posterior.std["u"].max() > 0 and len(posterior.plot().axes) == 10
    assert not any(key.startswith(("rel_l2", "crps", "coverage")) for key in metrics)
    assert not [warning for warning in recwarn if warning.category is pgd.PgdWarning]


def test_the_cylinder_is_at_rest_and_forward_samples_have_no_divergence(tmp_path):
    data = generate("ns-bounded", tmp_path / "test.h5", 1, 128, seed=3)
    metrics = predict(tmp_path / "out", "--data", data, "--steps", 10, "--draws", 2)
    dataset = pgd.FieldDataset(data)
    inside = dataset.problem.known_zeros(dataset.head(1)[1])[0]
    assert torch.from_numpy(read(tmp_path / "out" / "predictions.h5", "samples/vx"))[..., inside].abs().max() == 0
    assert metrics["residual"] < 1e-4 and metrics["rel_l2/speed"] < 0.05


@pytest.mark.parametrize("observed", [5000, 128 * 128])
def test_many_readings_and_a_fully_observed_field(tmp_path, observed):
    data = generate("poisson", tmp_path / "test.h5", 1, 128, seed=3)
    metrics = predict(tmp_path / "out", "--data", data, "--observed", observed, "--draws", 2, "--steps", 12)
    assert metrics["rel_l2/u"] < 0.005 and metrics["rel_l2/a"] < 0.04


@pytest.mark.parametrize("name", problem_names())
def test_each_problem_ships_a_small_prior(name):
    prior = pgd.load_prior(name)
    assert prior.path.stat().st_size <= 8e6
    assert (prior.problem_name, prior.grid.shape, prior.training["data_seed"]) == (name, (128, 128), 0)
