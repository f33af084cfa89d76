"""A user's own simulator. The posteriors are checked against closed forms and quadrature."""

import itertools
import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import predict, read, train

import pgd
from examples import heat_source, traces
from pgd.diffusion import SMC, GuidedModel, Weighting, noise_levels
from pgd.diffusion.guidance.regression import Regression, RegressionGuidance
from pgd.diffusion.proposals import GuidedEuler
from pgd.diffusion.proposals.hamiltonian import Annealed, Hamiltonian
from pgd.errors import PgdError
from pgd.gaussian.normality import is_gaussian
from pgd.inference.simulated.simulator import Simulator
from pgd.numerics import CaseNoise, generator

N, NOISE = 8, 0.2
AXIS = np.linspace(0, 1, N)
ROOT = np.linalg.cholesky(np.exp(-abs(AXIS[:, None] - AXIS) / 0.4))
COVARIANCE = np.kron(ROOT @ ROOT.T, ROOT @ ROOT.T)
NODES = np.array([9, 20, 35, 54])
VALUES = np.array([1.5, -1.0, 0.7, 2.0])


class Shift(pgd.Problem):
    """`u` is twice `a` of the next row."""

    inputs, outputs = ("a",), ("u",)

    def solve(self, fields, parameters):
        return {"u": 2 * fields["a"].roll(-1, 1)}


class InNumpy(Shift):
    def solve(self, fields, parameters):
        return {"u": torch.from_numpy(2 * np.roll(fields["a"].numpy(), -1, 1))}


class Squared(Shift):
    def solve(self, fields, parameters):
        return {"u": fields["a"] ** 2}


class WithDerived(Shift):
    def derived(self, fields):
        return {"half": fields["u"] / 2} if "u" in fields else {}


class Measured(InNumpy):
    def measure(self, fields, parameters):
        return {"rates": 2 * fields["a"].flatten(1)[:, NODES + N]}


class Flaky(InNumpy):
    """Fails where the first node is high."""

    def solve(self, fields, parameters):
        high = fields["a"][:, 0, 0] > 1
        if high.any() and self.constants["how"] == "raises":
            raise RuntimeError("no convergence")
        if high.any() and self.constants["how"] == "hangs":
            time.sleep(60)
        return {"u": super().solve(fields, parameters)["u"].where(~high[:, None, None], torch.nan)}


def table(field="u", values=VALUES, nodes=NODES):
    return {"x": AXIS[nodes // N], "y": AXIS[nodes % N], field: values}


@pytest.fixture(scope="module")
def prior(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gaussian")
    a = torch.from_numpy(ROOT @ np.random.default_rng(0).standard_normal((3000, N, N)) @ ROOT.T)
    np.savez(folder / "train.npz", a=a, **Shift((N, N)).solve({"a": a}, {}))
    train(folder / "train.npz", folder / "run", "--problem", "test_simulators.Shift", "--model.modes", 0)
    return pgd.load_prior(folder / "run")


def recover(prior, kind, readings=None, noise=NOISE, **options):
    problem = kind((N, N)) if isinstance(kind, type) else kind
    return pgd.recover(prior, readings or table(), problem=problem, noise=noise, quiet=True, **options)


def assert_is_the_posterior(posterior):
    cross = 2 * COVARIANCE[:, NODES + N]
    gain = cross @ np.linalg.inv(2 * cross[NODES + N] + NOISE**2 * np.eye(len(NODES)))
    mean, std = gain @ VALUES, np.sqrt(np.diag(COVARIANCE - gain @ cross.T))
    scores = (posterior.samples["a"].reshape(-1, N * N) - mean) / std
    assert np.sqrt((scores.mean(0) ** 2).mean()) < 2 / len(scores) ** 0.5
    assert scores.std() == pytest.approx(1, abs=0.12)
    assert scores[:, NODES + N].std() == pytest.approx(1, abs=0.2)


def test_a_simulator_with_no_gradient_gives_the_posterior_and_the_evidence(prior):
    posterior = recover(prior, InNumpy, draws=48)
    assert posterior.settings["guidance"] == "regression"
    assert_is_the_posterior(posterior)
    assert posterior.samples["u"] == pytest.approx(2 * np.roll(posterior.samples["a"], -1, 1), abs=1e-4)
    of_readings = 4 * COVARIANCE[np.ix_(NODES + N, NODES + N)] + NOISE**2 * np.eye(len(NODES))
    exact = scipy.stats.multivariate_normal(cov=of_readings).logpdf(VALUES)
    assert posterior.log_evidence == pytest.approx(exact, abs=0.5)


def test_gaussian_inputs_and_a_gradient_get_exact_moves(prior):
    posterior = recover(prior, Shift, draws=48)
    assert posterior.settings["guidance"] == "hamiltonian"
    assert_is_the_posterior(posterior)


def test_the_chains_find_both_roots_of_a_squared_reading(prior):
    draws = recover(prior, Squared, table(values=[1.0], nodes=NODES[:1]), draws=96).samples["a"][:, 1, 1]
    grid = np.linspace(0, 3, 3001)
    density = np.exp(-(grid**2) / 2 - (grid**2 - 1) ** 2 / (2 * NOISE**2))
    assert 0.3 < (draws > 0).mean() < 0.7
    assert abs(draws).mean() == pytest.approx(np.average(grid, weights=density), abs=0.04)


@pytest.mark.parametrize("kind", [Shift, InNumpy])
@pytest.mark.parametrize("solves", [400, 6000])
def test_solves_is_a_budget(prior, kind, solves):
    assert 0.8 * solves < recover(prior, kind, solves=solves).diagnostics["solves"] <= solves


@pytest.mark.parametrize(
    ("options", "guidance"),
    [({"particles": 2}, "regression"), ({"solves": 200}, "regression"), ({"spread": 0.2}, "covariance")],
)
@pytest.mark.filterwarnings("error:.*has no effect")
def test_an_option_gets_a_method_that_it_acts_on(prior, options, guidance):
    assert recover(prior, Shift, draws=2, **options).settings["guidance"] == guidance


def test_a_large_budget_buys_long_chains_with_several_draws_each(prior):
    posterior = recover(prior, Shift, solves=8000, draws=48)
    assert posterior.diagnostics["solves"] <= 8000
    assert len(np.unique(posterior.samples["a"][:, 0, 0])) > 32
    assert_is_the_posterior(posterior)


@pytest.mark.parametrize("source", ["held-out cases", "draws of the prior"])
def test_a_trial_finds_that_the_joint_fit_beats_particles_on_many_exact_readings(prior, source, monkeypatch):
    if source != "held-out cases":  # as in a prior of an earlier format
        monkeypatch.setattr(prior.diffusion, "held_out", None)
    a, nodes = ROOT @ np.random.default_rng(1).standard_normal((N, N)) @ ROOT.T, np.arange(N * N - 2 * N)
    posterior = recover(prior, InNumpy, table(values=2 * a.ravel()[nodes + N], nodes=nodes), noise=0.0, draws=2)
    assert source in posterior.reason and "the regression" in posterior.reason and "failed" not in posterior.reason
    assert posterior.mean["a"][1:-1] == pytest.approx(a[1:-1], abs=0.05)


def test_solver_guidance_meets_the_readings(prior):
    posterior = recover(prior, Shift, noise=0.02, guidance="solver")
    assert posterior.diagnostics["misfit_over_noise"] < 2
    with pytest.raises(PgdError, match="needs a gradient"):
        recover(prior, InNumpy, guidance="solver")


def test_derived_fields_and_measurements_are_read(prior):
    assert_is_the_posterior(recover(prior, WithDerived, table("half", VALUES / 2), NOISE / 2, draws=48))
    rates = {"field": ["rates"] * 4, "index": range(4), "value": VALUES}
    assert_is_the_posterior(recover(prior, Measured, rates, draws=48))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"index": [7]}, {}, "indices 0 to 3"),
        ({"index": [0.5]}, {}, "whole number"),
        ({"field": ["flux"]}, {}, "it gives rates"),
        ({}, {"noise": None}, "need their noise"),
        ({}, {"sampler": "gaussian"}, "Leave out the sampler"),
    ],
)
def test_bad_measurements_are_refused(prior, change, options, message):
    with pytest.raises(PgdError, match=message):
        recover(prior, Measured, {"field": ["rates"], "index": [0], "value": [1.0]} | change, **options)


def test_readings_that_no_input_gives_are_warned_of(prior):
    posterior = recover(prior, Squared, table(values=[-2.0] * 4), guidance="regression", keep_outliers=True)
    assert any("miss the readings by" in warning for warning in posterior.warnings)


@pytest.mark.parametrize("how", ["raises", "nan", "hangs"])
def test_a_failed_solve_costs_its_own_particle(how, monkeypatch):
    monkeypatch.setattr("pgd.inference.simulated.simulator.LEAST_PATIENCE", 0.5)
    a = torch.zeros(4, N, N).index_fill(0, torch.tensor([2]), 2.0)
    simulator = Simulator(Flaky((N, N), how=how))
    assert simulator({"a": a}, {})["u"][:, 0, 0].isnan().tolist() == [False, False, True, False]
    assert (simulator.solves, simulator.failures) == (4, 1)


def test_failures_are_counted_and_too_many_end_the_run(prior):
    posterior = recover(prior, Flaky((N, N), how="nan"))
    assert posterior.diagnostics["failed_solves"] > 0
    assert (posterior.samples["a"][:, 0, 0] <= 1).all()
    with pytest.raises(PgdError, match="RuntimeError: no convergence"):
        Simulator(Flaky((N, N), how="raises"))({"a": torch.full((40, N, N), 2.0)}, {})


def test_workers_and_executors_change_no_draw(prior):
    alone = recover(prior, InNumpy, solves=100, draws=2).samples["a"]
    with ThreadPoolExecutor(2) as executor:
        assert recover(prior, InNumpy, solves=100, draws=2, executor=executor).samples["a"] == pytest.approx(alone)
    assert recover(prior, InNumpy, solves=100, draws=2, workers=2).samples["a"] == pytest.approx(alone)


def test_a_chain_that_is_stuck_far_from_the_readings_starts_again():
    def log_density(z):  # flat, and so with no gradient, beyond 1
        return -50 * (z[:, 0].clamp(max=1) + 1) ** 2

    noise, start = CaseNoise([generator(0)], 8), torch.tensor([-1.0] * 7 + [1.5])[:, None]
    model = GuidedModel(lambda x, _: x, Annealed(log_density), noise.cases, 8)
    ends = SMC(Hamiltonian(2)).run(model, start, [3e-4, 2e-4, 1e-4, 0.0], noise).draw(noise)
    assert (ends + 1).abs().max() < 0.5
    assert len(ends.unique()) == 8


def test_the_evidence_of_a_mixture_of_gaussians():
    centres, width, noise, reading = torch.tensor([-1.5, 1.5]), 0.4, 0.3, 1.0

    def denoise(x, sigma):
        shares = (-((x[..., None] - centres) ** 2) / (2 * (width**2 + sigma**2))).softmax(-1)
        return torch.lerp((shares * centres).sum(-1), x, width**2 / (width**2 + sigma**2))

    source, levels, std = generator(0), noise_levels(60, 20.0, 0.02), torch.tensor([noise]).double()
    clean = (centres.repeat(200) + width * torch.randn(400, generator=source))[:, None, None]
    errors = {s: clean - denoise(clean + s * torch.randn(clean.shape, generator=source), s) for s in levels[:-1]}
    regressions = {s: Regression(error, error[:, 0].double(), std) for s, error in errors.items()}
    guidance = RegressionGuidance(lambda x, _: x[:, 0].double(), 0 * std + reading, std, regressions)
    draws = CaseNoise([generator(1)], 8, 256)
    model, start = GuidedModel(denoise, guidance, draws.cases, 4096), levels[0] * draws.normal(clean[:1])
    populations = SMC(GuidedEuler(0.5), Weighting(corrected=True)).run(model, start, levels, draws)
    estimate = guidance.log_evidences(populations.log_prior_weights).exp().mean()
    assert estimate == pytest.approx(scipy.stats.norm.pdf(reading, centres, math.hypot(width, noise)).mean(), rel=0.1)


def test_gaussian_cases_are_told_from_others():
    for seed, count in itertools.product(range(3), (300, 2000)):
        a = torch.from_numpy(ROOT @ np.random.default_rng(seed).standard_normal((count, 1, N, N)) @ ROOT.T)
        assert is_gaussian(a)
        assert not any(map(is_gaussian, (a.sign(), a.exp(), a.abs())))


@pytest.mark.parametrize(
    ("example", "kind", "readings"), [(heat_source, "Plate", "sensors.csv"), (traces, "Waves", "traces.csv")]
)
def test_the_examples_run_from_the_command_line(example, kind, readings, tmp_path, blank_panels):
    field = getattr(example, kind).inputs[0]
    example.main(tmp_path, cases=300)
    problem = ["--problem", f"{example.__name__}.{kind}"]
    train(tmp_path / "train.npz", tmp_path / "run", *problem)
    given = [*problem, "--prior", tmp_path / "run", "--noise", example.NOISE, "--solves", 200, "--steps", 4]
    predict(tmp_path / "read", *given, "--sensors", tmp_path / readings)
    predict(tmp_path / "again", "--config", tmp_path / "read/config.yaml")
    first, again = (read(tmp_path / run / "predictions.h5", f"samples/{field}") for run in ("read", "again"))
    assert first == pytest.approx(again)
    metrics = predict(
        tmp_path / "simulated", *given, "--data", tmp_path / "train.npz", "--cases", 1, "--task", "inverse"
    )
    assert 0 < metrics["solves"] <= 200
    assert metrics["misfit_over_noise"] > 0
