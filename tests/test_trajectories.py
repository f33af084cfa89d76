"""Readings over time, and unknown constants. On the heat equation the posterior is known by quadrature."""

import json
import math

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
import xarray
from helpers import predict, read, train, wandb_runs

import pgd
from data_gen.cases import CaseGenerator
from data_gen.writer import write_dataset
from pgd.errors import PgdError, PgdWarning
from pgd.pdes import built_in

N, NOISE, KAPPA, TIMES = 8, 0.03, 0.15, [0.2, 0.5, 1.0]
RANGE = "kappa=0.02:0.5:log"
WAVES = np.fft.fftfreq(N, 1 / N)[:, None] ** 2 + np.fft.fftfreq(N, 1 / N) ** 2


def filtered(fields, gain):
    return np.fft.ifft2(np.fft.fft2(fields) * gain).real


def matrix(gain):
    return filtered(np.eye(N * N).reshape(-1, N, N), gain).reshape(N * N, -1)


ROOT = 2 * matrix((1 + WAVES / 4) ** -1.0)


class Heat(pgd.Problem):
    inputs, outputs, periodic = ("u0",), ("u",), (True, True)
    parameter_shapes = {"kappa": ()}

    def trajectory(self, fields, parameters, times):
        decay = self.kappa(parameters).view(-1, 1, 1, 1) * times.float()[:, None, None] * torch.tensor(WAVES).float()
        return {"u": torch.fft.ifft2(torch.fft.fft2(fields["u0"])[:, None] * (-decay).exp()).real}

    def solve(self, fields, parameters):
        return {"u": self.trajectory(fields, parameters, torch.ones(1))["u"][:, 0]}

    def kappa(self, parameters):
        return parameters["kappa"]

    def derived(self, fields):
        return {"twice": 2 * fields["u"]} if "u" in fields else {}


class WithoutGradient(Heat):
    def trajectory(self, fields, parameters, times):
        return {"u": super().trajectory(fields, parameters, times)["u"].detach()}


class OfConstants(Heat):
    """Reads its constant once, and knows no state past the time 5."""

    parameter_shapes = {}

    def check_constants(self):
        self.stored = torch.tensor(self.constants["kappa"])

    def kappa(self, parameters):
        return self.stored

    def trajectory(self, fields, parameters, times):
        if times.max() > 5:
            raise ValueError("the run ends at 5")
        return super().trajectory(fields, parameters, times)


class Undeclared(Heat):
    parameter_shapes = {}

    def kappa(self, parameters):
        return torch.tensor(self.constants["kappa"])


class OnlyTrajectory(Heat):
    solve = pgd.Problem.solve


class Run:
    """Twenty sensors that move, and the exact posterior of their readings."""

    def __init__(self, seed=0, kappa=KAPPA, times=TIMES):
        rng = np.random.default_rng(seed)
        self.time, self.nodes = np.repeat(times, 20), np.concatenate([rng.permutation(N * N)[:20] for _ in times])
        self.values = rng.normal(self.sensing(kappa) @ ROOT @ rng.standard_normal(N * N), NOISE)
        self.table = {"time": self.time, "x": self.nodes // N / N, "y": self.nodes % N / N, "u": self.values}

    def sensing(self, kappa):
        at = {time: matrix(np.exp(-kappa * time * WAVES)) for time in set(self.time)}
        return np.array([at[time][node] for time, node in zip(self.time, self.nodes, strict=True)])

    def posterior(self, kappas):
        """The mean and the standard deviation of `log(kappa)`, and of `u0`."""
        evidences, means, variances = [], [], []
        for kappa in kappas:
            cross = ROOT @ ROOT.T @ (sensing := self.sensing(kappa)).T
            readings = sensing @ cross + NOISE**2 * np.eye(len(sensing))
            evidences.append(scipy.stats.multivariate_normal(cov=readings).logpdf(self.values))
            means.append(cross @ np.linalg.solve(readings, self.values))
            variances.append(np.diag(ROOT @ ROOT.T - cross @ np.linalg.solve(readings, cross.T)))
        weights = scipy.special.softmax(evidences)
        centre, mean = weights @ np.log(kappas), weights @ means
        spread = math.sqrt(weights @ (np.log(kappas) - centre) ** 2)
        return centre, spread, mean, np.sqrt(weights @ (np.array(variances) + (means - mean) ** 2))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("heat"), np.random.default_rng(0)
    u0, kappa = (rng.standard_normal((3000, N * N)) @ ROOT).reshape(-1, N, N), rng.uniform(0.1, 0.3, 3000)
    np.savez(folder / "train.npz", u0=u0, u=filtered(u0, np.exp(-kappa[:, None, None] * WAVES)), kappa=kappa)
    train(folder / "train.npz", folder / "run", "--problem", "test_trajectories.Heat", "--model.modes", 0)
    return folder


@pytest.fixture(scope="module")
def prior(folder):
    return pgd.load_prior(folder / "run")


def recover(prior, table, problem=None, **options):
    options = {"noise": NOISE, "trajectory": True, "quiet": True} | options
    return pgd.recover(prior, table, problem=problem or Heat((N, N)), **options)


def assert_field_is(posterior, mean, std):
    scores = (posterior.samples["u0"].reshape(-1, N * N) - mean) / std
    assert np.sqrt((scores.mean(0) ** 2).mean()) < 2 / len(scores) ** 0.5
    assert scores.std() == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(("guidance", "options"), [("hamiltonian", {}), ("solver", {"guidance": "solver"})])
def test_the_field_and_its_diffusivity_have_the_posterior_of_quadrature(prior, guidance, options):
    run = Run()
    posterior = recover(prior, run.table, unknown=RANGE, draws=48, **options)
    centre, spread, mean, std = run.posterior(np.geomspace(0.02, 0.5, 200))
    draws = np.log(posterior.constants["kappa"])
    assert posterior.settings["guidance"] == guidance
    assert spread < 0.2  # the prior's is 0.93
    assert draws.mean() == pytest.approx(centre, abs=0.5 * spread)
    assert draws.std() == pytest.approx(spread, rel=0.3)
    assert_field_is(posterior, mean, std)


def test_a_simulator_with_no_gradient_finds_the_diffusivity_too(prior):
    run = Run(times=[0.2, 1.0])
    posterior = recover(prior, run.table, WithoutGradient((N, N)), unknown=RANGE, draws=24)
    centre, spread, _, _ = run.posterior(np.geomspace(0.02, 0.5, 200))
    draws = np.log(posterior.constants["kappa"])
    assert posterior.settings["guidance"] == "regression"
    assert draws.mean() == pytest.approx(centre, abs=spread)
    assert 0.5 * spread < draws.std() < 2 * spread


def test_each_draw_is_one_solution_between_and_beyond_the_readings(prior):
    run = Run()
    posterior = recover(prior, run.table, parameters={"kappa": KAPPA}, times="3,0,0.7", guidance="solver", draws=48)
    assert posterior.times == [0, 0.7, 3]
    expected = filtered(posterior.samples["u0"][:, None], np.exp(-KAPPA * np.reshape([0, 0.7, 3], (3, 1, 1)) * WAVES))
    assert posterior.trajectory["u"] == pytest.approx(expected, abs=1e-4)
    assert posterior.samples["u"] == pytest.approx(filtered(posterior.samples["u0"], np.exp(-KAPPA * WAVES)), abs=1e-4)
    assert_field_is(posterior, *run.posterior([KAPPA])[2:])


def test_other_ways_to_give_the_same_run_and_constant_give_the_same_draws(prior):
    table, quick = Run().table, {"unknown": RANGE, "guidance": "solver", "draws": 2, "steps": 5}
    first = recover(prior, table, **quick)
    assert first.times == TIMES
    doubled = {key: value for key, value in table.items() if key != "u"} | {"twice": 2 * table["u"]}
    others = [
        recover(prior, table, OfConstants((N, N), kappa=0.3), **quick),
        recover(prior, table, Undeclared((N, N)), **quick),
        recover(prior, table, OnlyTrajectory((N, N)), **quick),
        recover(prior, doubled, noise=2 * NOISE, **quick),
        recover(prior, table, parameters={"kappa": 0.4}, **quick | {"unknown": {"kappa": (0.02, 0.5, "log")}}),
    ]
    for other in others:
        assert other.constants["kappa"] == pytest.approx(first.constants["kappa"], rel=0.02)
        assert other.samples["u"] == pytest.approx(first.samples["u"], abs=0.02)


def test_readings_of_the_inputs_alone_are_run_forward_under_the_constants_prior(prior):
    table = {"x": [0.5], "y": [0.5], "u0": [2.5]}
    posterior = recover(prior, table, WithoutGradient((N, N)), trajectory=False, times=2, unknown=RANGE, draws=32)
    u0, kappa = posterior.samples["u0"], posterior.constants["kappa"]
    assert u0[:, 4, 4] == pytest.approx(2.5, abs=4 * NOISE)
    assert posterior.trajectory["u"][:, 0] == pytest.approx(
        filtered(u0, np.exp(-2 * kappa[:, None, None] * WAVES)), abs=1e-4
    )
    assert scipy.stats.kstest(kappa, scipy.stats.loguniform(0.02, 0.5).cdf).pvalue > 0.01


def test_samples_of_the_prior_have_trajectories_too(folder, tmp_path, blank_panels):
    given = ["--prior", folder / "run", "--problem", "test_trajectories.Heat", "--parameters.kappa", KAPPA]
    predict(tmp_path, *given, "--sensors", "none", "--times", 0, "--draws", 2)
    assert read(tmp_path / "predictions.h5", "trajectory/u")[:, :, 0] == pytest.approx(
        read(tmp_path / "predictions.h5", "samples/u0"), abs=1e-4
    )


def test_a_row_with_no_time_reads_an_input(prior):
    rows = pd.concat([pd.DataFrame(Run().table), pd.DataFrame({"x": [0.5], "y": [0.5], "u0": [2.5], "sigma": [1e-3]})])
    posterior = recover(prior, rows, parameters={"kappa": KAPPA}, guidance="solver", draws=2)
    assert posterior.samples["u0"][:, 4, 4] == pytest.approx(2.5, abs=0.05)


def test_a_constant_is_found_without_a_trajectory_from_the_prior_of_the_training_cases(prior):
    u0 = (ROOT @ np.random.default_rng(1).standard_normal(N * N)).reshape(N, N)
    x, y = np.indices((N, N)).reshape(2, -1) / N
    table = {"x": x, "y": y, "u0": u0.ravel(), "u": filtered(u0, np.exp(-0.25 * WAVES)).ravel()}
    posterior = recover(prior, table, trajectory=False, noise=0.01, unknown="kappa", guidance="solver")
    assert posterior.constants["kappa"] == pytest.approx(0.25, abs=0.015)
    assert posterior.constant_priors["kappa"][[0, 8, -1]] == pytest.approx([0.1, 0.2, 0.3], abs=0.01)
    assert not posterior.warnings


@pytest.mark.parametrize(
    ("times", "unknown", "message"),
    [([0.0], RANGE, "tell little or nothing of kappa"), (TIMES, "kappa=0.02:0.12", "presses on its upper bound")],
)
def test_doubts_about_a_constant_are_said(prior, times, unknown, message):
    with pytest.warns(PgdWarning, match=message):
        recover(prior, Run(times=times).table, unknown=unknown, guidance="solver", draws=16)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"time": -0.5}, {}, "negative"),
        ({"time": "2021-03-01"}, {}, "plain number"),
        ({"time": [None] + [0.5] * 59}, {}, "reads an output and has no time"),
        ({"time": 9.0}, {}, "on its way to the time 9: ValueError: the run ends at 5"),
        ({}, {"times": [1, -1]}, "negative"),
        ({}, {"times": "soon"}, "takes numbers"),
        ({}, {"times": 6}, "on its way to the time 6"),
        ({}, {"unknown": "speed=0:1"}, "no constant or parameter 'speed'. The problem declares: kappa"),
        ({}, {"unknown": "kappa=0.2:0.2"}, "the range is empty"),
        ({}, {"unknown": "kappa=0:1:log"}, "above zero"),
        ({}, {"unknown": "kappa=1"}, "NAME=LOW:HIGH"),
        ({}, {"forecast": 2}, "--times in place of --forecast"),
        ({}, {"noise": None}, "need their noise"),
        ({}, {"sampler": "sosag-pbs"}, "Leave out the sampler"),
    ],
)
def test_what_cannot_be_answered_is_refused(prior, change, options, message):
    with pytest.raises(PgdError, match=message):
        recover(prior, Run().table | change, OfConstants((N, N), kappa=KAPPA), **options)


def test_without_the_option_times_label_cases_and_the_first_warning_says_so(prior):
    posterior = recover(prior, Run().table, trajectory=False, case=0.5, sampler="gaussian")
    assert len(posterior.readings) == 20
    assert "--trajectory" in posterior.warnings[0]


def test_a_problem_with_no_solve_needs_times_and_is_scored_at_the_last(prior, folder, tmp_path, blank_panels):
    with pytest.raises(PgdError, match="Pass --trajectory"):
        recover(prior, Run().table, OnlyTrajectory((N, N)), trajectory=False, case=0.5, unknown=RANGE)
    given = ["--prior", folder / "run", "--problem", "test_trajectories.OnlyTrajectory", "--noise", NOISE, "--cases", 1]
    given += ["--trajectory", "--read_at", "0.5,1", "--times", 4, "--guidance", "solver", "--draws", 2]
    metrics = predict(tmp_path, *given, "--data", folder / "train.npz")
    assert metrics["rel_l2/u"] == pytest.approx(metrics["trajectory_rel_l2/u/4.0"], rel=1e-3)
    assert "task: inverse" in (tmp_path / "config.yaml").read_text()


def test_a_series_of_runs_has_each_ones_constants(prior):
    runs = pd.concat([pd.DataFrame(Run(0, kappa).table).assign(case=str(kappa)) for kappa in (0.05, 0.3)])
    options = {"noise": NOISE, "trajectory": True, "unknown": RANGE, "guidance": "solver", "draws": 4, "quiet": True}
    series = pgd.recover_series(prior, runs, problem=Heat((N, N)), **options)
    assert series["kappa"].values == pytest.approx([0.05, 0.3], rel=0.3)
    assert series["u_trajectory"].dims[:2] == ("case", "time")


def test_the_files_hold_the_trajectory_and_the_constants(folder, tmp_path):
    runs = pd.concat([pd.DataFrame(Run(seed).table).assign(case=name) for seed, name in enumerate(["a", "b"])])
    runs.to_csv(tmp_path / "runs.csv", index=False)
    given = ["--prior", folder / "run", "--problem", "test_trajectories.Heat", "--noise", NOISE, "--trajectory"]
    given += ["--unknown", RANGE, "--times", "0.5,2", "--guidance", "solver", "--steps", 5, "--draws", 4]
    predict(out := tmp_path / "out", *given, "--sensors", tmp_path / "runs.csv")
    states, kappa = (read(out / "predictions.h5", name) for name in ("trajectory/u", "constants/kappa"))
    assert states.shape == (2, 4, 2, N, N)
    with xarray.open_dataset(out / "predictions.nc") as maps:
        assert maps.time.values.tolist() == [0.5, 2]
        assert maps.u_trajectory.values == pytest.approx(states.mean(1), abs=1e-5)
        assert (maps.u_trajectory_p05 < maps.u_trajectory_p95).all()
        assert maps.u_trajectory_std.values == pytest.approx(states.std(1, ddof=1), abs=1e-5)
    rows = pd.read_csv(out / "quantities.csv").query("field == 'kappa'")
    assert rows["mean"].tolist() == pytest.approx(kappa.mean(1))
    page = (out / "report.html").read_text()
    assert all(text in page for text in ("0.5: 20 readings", "2: forecast", "Unknown constants"))
    assert (out / "panels/constants.png").exists()
    predict(tmp_path / "again", "--config", out / "config.yaml")
    assert read(tmp_path / "again/predictions.h5", "constants/kappa") == pytest.approx(kappa)


def test_simulated_readings_are_scored_at_each_time(tmp_path, blank_panels, offline_wandb):
    write_dataset(CaseGenerator(built_in("ns", (16, 16), viscosity=0.004), 0), range(300), tmp_path / "ns.h5")
    train(tmp_path / "ns.h5", tmp_path / "run", "--model.network", "none")
    given = ["--prior", tmp_path / "run", "--data", tmp_path / "ns.h5", "--cases", 1, "--task", "inverse"]
    given += ["--trajectory", "--read_at", "0.3,1", "--times", "1,2", "--noise", 0.002, "--observed", 160]
    given += ["--steps", 6, "--draws", 2, "--guidance", "solver"]
    metrics = predict(tmp_path / "out", *given, "--unknown", "viscosity=1e-3:1e-2:log", "--unknown=forcing=0:0.3")
    assert metrics["constant_error/viscosity"] < 0.15
    assert metrics["constant_error/forcing"] < 0.15
    assert metrics["trajectory_rel_l2/w/1.0"] == pytest.approx(metrics["rel_l2/w"], rel=0.01)
    assert 0 < metrics["trajectory_rel_l2/w/2.0"] < 0.1
    assert json.loads((tmp_path / "out/summary.json").read_text())["config"]["unknown"].count("=") == 2
    logged = [row for row in wandb_runs(tmp_path / "out")[0]["history"] if "time" in row]
    expected = [(time, metrics[f"trajectory_rel_l2/w/{time}"]) for time in (1.0, 2.0)]
    assert [(row["time"], row["error_over_time/w"]) for row in logged] == expected


@pytest.mark.parametrize("name", ["ns", "ns-bounded", "rd2", "rd3"])
def test_a_shipped_trajectory_passes_through_the_solutions_of_shorter_runs(name, tmp_path):
    problem = built_in(name, (32, 32))
    write_dataset(CaseGenerator(problem, 0, snapshots=True), range(2), tmp_path / "cases.h5")
    fields, parameters = pgd.FieldDataset(tmp_path / "cases.h5").head(2)
    with h5py.File(tmp_path / "cases.h5") as file:
        time, stored = file["time"][7], {output: file[f"snapshots/{output}"][:, 7] for output in problem.outputs}
    run = problem.trajectory(fields, parameters, torch.tensor([0.63 * time, time]))
    for position, duration in enumerate([0.63 * time, time]):
        for output, solution in problem.with_constants(duration=duration).solve(fields, parameters).items():
            change = (solution - fields[f"{output}0"]).norm()
            assert (run[output][:, position] - solution).norm() < 0.05 * change
            assert position == 0 or np.linalg.norm(stored[output] - solution.numpy()) < 0.05 * change


def test_a_noisy_concentration_is_made_admissible_without_gaining_mass():
    fields = {name: 0.004 + 0.006 * torch.randn(1, 64, 64, generator=torch.manual_seed(0)) for name in ("u0", "v0")}
    kept = built_in("rd2", (64, 64)).conserving(fields)["v0"]
    assert kept.min() >= 0
    assert kept.mean().item() == pytest.approx(fields["v0"].mean().item(), rel=0.03)
