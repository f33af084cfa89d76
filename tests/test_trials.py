"""`auto` chooses by evidence: trials on held-out cases, stored or made at once, and never a problem's name."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import ROOT, train

import pgd
from pgd.diffusion import Target
from pgd.diffusion.guidance.residual import ResidualGuidance
from pgd.gaussian.fit import fit_gaussian
from pgd.inference import Case, Readings, Recovery
from pgd.inference.candidates import TRIED_READINGS, candidates, stored_trials
from pgd.inference.trial import losses_of, race
from pgd.numerics import generator
from pgd.pdes import built_in
from pgd.pdes.darcy import Darcy
from pgd.pdes.poisson import Poisson
from pgd.storage.presets import shipped_priors

N = 12
AXIS = np.linspace(0, 1, N)
SMOOTH = torch.linalg.cholesky(torch.tensor(np.exp(-(((AXIS[:, None] - AXIS) / 0.25) ** 2)) + 1e-3 * np.eye(N))).float()


def scattered(count, sigma=0.0, width=1.0, field=1):
    points = np.random.default_rng(0).random((count, 2)) * [width, 1]
    return Case(0, "0", Readings(np.full(count, field), points, np.zeros(count), np.full(count, sigma)))


def smooth_fields(count, seed):
    return SMOOTH @ torch.randn(count, N, N, generator=generator(seed)) @ SMOOTH.T


def test_a_race_drops_only_the_clearly_worse_and_stops_when_one_is_left():
    losses = {"steady": [1.0, 1.1] * 2, "erratic": [0.2, 1.7] * 2, "poor": [2.0, 3.0] * 2, "diverges": [np.inf] * 4}
    scored = []

    def score(name, number):
        scored.append((name, number))
        return torch.tensor(losses[name])[:, None]

    standing = race(list(losses), score, 2)
    assert (standing.unbeaten, standing.cases) == (["erratic", "steady"], 8)
    assert ("poor", 1) not in scored and standing.losses["poor"] == pytest.approx(2.5 / 0.95)
    assert race(["poor", "steady"], score, 3)[::2] == (["steady"], 4)
    assert race(["diverges"], score, 2).cases == 0


def test_each_field_counts_by_its_relative_loss_whatever_its_units():
    losses = {"first": [1000.0, 0.003], "second": [1100.0, 0.001]}
    assert race(list(losses), lambda name, _: torch.tensor([losses[name]] * 4), 1).unbeaten == ["second"]


@pytest.mark.parametrize(
    ("spread", "misfit", "charge"), [(0.7, 1.0, 1), (1.0, 2.0, 1), (1.4, 1.0, 1), (1.0, 20.0, 1.41)]
)
def test_the_loss_is_the_crps_and_more_for_draws_that_are_narrow_or_miss(spread, misfit, charge):
    truth, *draws = torch.randn(4, 300, 300, generator=generator(0))
    results = [SimpleNamespace(samples={"u": spread * np.stack(draws)}, diagnostics={"misfit_over_noise": misfit})]
    loss = losses_of(SimpleNamespace(fields=["u"]), [], truth[None, None], "the regression", lambda *_: results, 3)
    off, apart = np.sqrt(2 / np.pi * (1 + spread**2)), 2 * spread / np.sqrt(np.pi)
    assert loss.item() == pytest.approx((off - apart / 2) * max(1, off / apart) * charge, rel=0.01)


@pytest.mark.parametrize("name", shipped_priors())
def test_each_shipped_prior_has_its_trials_and_runs_their_winners(name):
    prior = pgd.load_prior(name)
    problem = prior.problem()
    stored = stored_trials(prior.diffusion, problem)
    assert stored
    for task in set(stored) - {"traits"}:
        assert len(stored[task]) == 2 * len(TRIED_READINGS)
        for kind, trial in stored[task].items():
            count, noise = kind.split()
            field = problem.fields.index(problem.observed(task)[0])
            case = scattered(int(count), 0.03 * float(prior.fit.scale[field]) * (noise == "noisy"), field=field)
            case.readings.points[:] *= problem.grid.size
            case.parameters = {key: np.full(shape, 0.1, np.float32) for key, shape in problem.parameter_shapes.items()}
            choice, winner = Recovery(prior, problem, task).choose(case), candidates()[trial["winner"]]
            assert trial["winner"] in choice.reason and kind in choice.reason and winner.takes(int(count))
            assert all(getattr(choice.settings, flag) == value for flag, value in winner.flags.items())
            repeated = Recovery(prior, problem, task, **choice.settings.plain()).choose(case)  # as from config.yaml
            assert (repeated.method, repeated.settings) == (choice.method, choice.settings)


def test_clustered_readings_count_as_few():
    prior = pgd.load_prior("darcy")
    recovery = Recovery(prior, prior.problem(), "inverse")
    assert "500 exact" in recovery.choose(scattered(500)).reason
    assert "100 exact" in recovery.choose(scattered(500, width=0.3)).reason


def test_heavy_noise_and_dense_readings_get_no_shortcut():
    prior = pgd.load_prior("rd2")
    cases = [scattered(500), scattered(500, 0.02), scattered(700)]
    for case in cases:
        case.readings.points[:] *= prior.grid.size
    assert [Recovery(prior, prior.problem(), "joint").choose(case).settings.steps for case in cases] == [4, 10, 10]


def test_the_code_of_a_problem_finds_its_trials_and_its_name_does_not():
    class Renamed(Darcy):
        name = "aquifer"

    class Impostor(Darcy):
        def solve(self, fields, parameters):
            return {"u": torch.from_numpy(fields["a"].detach().numpy() ** 2)}

        solve_estimate = solve

    prior, case = pgd.load_prior("darcy"), scattered(20, 1e-3)
    problems = [kind((128, 128), **prior.constants) for kind in (Darcy, Renamed, Impostor)]
    shipped, renamed, impostor = (Recovery(prior, problem, "inverse").choose(case) for problem in problems)
    assert renamed == shipped and "stored trial" in shipped.reason
    assert Impostor.name == "darcy" and impostor.method == "regression"


def test_a_built_in_equation_with_other_inputs_is_not_taken_for_gaussian(tmp_path):
    problem, a = built_in("poisson", (N, N)), (2 * smooth_fields(300, 0)).exp()
    np.savez(tmp_path / "d.npz", a=a, **problem.solve({"a": a}, {}))
    prior = pgd.load_prior(train(tmp_path / "d.npz", tmp_path / "run", "--problem", "poisson", "--model.modes", 0))
    assert isinstance(prior.problem(), Poisson) and not stored_trials(prior.diffusion, problem)
    assert Recovery(prior, problem, "inverse").choose(scattered(10, 1e-3)).method == "regression"


@pytest.mark.parametrize("flat", [False, True])
def test_residual_guidance_gives_the_gaussian_mean_under_a_linear_constraint(flat):
    """The fit's two fields are independent, so only the residual `u - 2 a` ties the readings of `u` to `a`."""
    fit, sigma = fit_gaussian(torch.stack([smooth_fields(2000, 0), smooth_fields(2000, 1)], 1), 16), 3.0
    readings = scattered(6, 0.1).readings
    readings.value[:] = np.linspace(-1, 2, 6)
    observation = fit.observe([readings], pgd.Grid((N, N)))

    def residual(x, _):
        return (x[:, 1] - 2 * x[:, 0]).reshape(len(x), *([-1] if flat else [N, N]))

    target, zero = Target(observation, fit.covariance, [sigma, 0], residual=residual), torch.zeros(1, 2, N, N)
    found = ResidualGuidance(200).towards(target).evaluate(lambda x, _: x, zero, sigma, torch.zeros(1).long(), True)
    identity = torch.eye(2 * N * N).view(-1, 2, N, N)
    covariance = target.posterior(sigma).prior.product(identity).flatten(1).double()
    rows = torch.cat([observation.read(identity), residual(identity, None).flatten(1)], 1).double()
    noise = torch.cat([observation.noise**2, torch.full((N * N,), 1e-9)]).diag()
    values = torch.cat([observation.values[0], torch.zeros(N * N)])
    exact = covariance @ rows @ torch.linalg.solve(rows.T @ covariance @ rows + noise, values)
    assert (sigma**2 * found.direction.flatten() - exact).norm() < 0.1 * exact.norm()


class Cubic(pgd.Problem):
    inputs, outputs = ("a",), ("u",)

    def residual(self, fields, parameters):
        return fields["u"] - fields["a"] - self.constants.get("weight", 0.5) * fields["a"] ** 3


@pytest.fixture(scope="module")
def cubic(tmp_path_factory):
    folder, a = tmp_path_factory.mktemp("cubic"), smooth_fields(1000, 0)
    np.savez(folder / "d.npz", a=a, u=a + 0.5 * a**3)
    return pgd.load_prior(train(folder / "d.npz", folder / "run", "--problem", "test_trials.Cubic", "--model.modes", 0))


@pytest.mark.parametrize("weight", [0.5, -0.1])
def test_a_trial_takes_the_residual_if_it_is_right_and_else_leaves_it(cubic, weight):
    a, nodes = smooth_fields(1, 5)[0].numpy(), np.random.default_rng(0).choice(N * N, 60, replace=False)
    readings = {"x": AXIS[nodes // N], "y": AXIS[nodes % N], "u": (a + 0.5 * a**3).ravel()[nodes]}
    guided, alone = (
        pgd.recover(cubic, readings, problem=problem, noise=0.02, quiet=True)
        for problem in (Cubic((N, N), weight=weight), None)
    )
    assert (guided.settings["guidance"] == "residual") == (weight == 0.5) and "held-out cases" in guided.reason
    assert abs(guided.mean["a"] - a).mean() < (0.6 if weight == 0.5 else 1.2) * abs(alone.mean["a"] - a).mean()


class InNumpy(Cubic):
    def residual(self, fields, parameters):
        return super().residual({name: field.numpy() for name, field in fields.items()}, parameters)


class Undefined(Cubic):
    def residual(self, fields, parameters):
        return (fields["a"] - 9).log()


ONE_READING = {"x": [0.5], "y": [0.5], "u": [1.0]}


@pytest.mark.parametrize(("problem", "words"), [(None, "needs a problem with a residual"), (InNumpy, "no gradient")])
def test_residual_guidance_says_what_it_lacks(cubic, problem, words):
    with pytest.raises(pgd.PgdError, match=words):
        pgd.recover(cubic, ONE_READING, problem=problem and problem((N, N)), guidance="residual", quiet=True)


def test_a_residual_that_cannot_guide_is_named_and_costs_no_result(cubic, monkeypatch):
    first = pgd.recover(cubic, ONE_READING, problem="test_trials.InNumpy", quiet=True)
    assert "the residual failed" in first.reason and first.diagnostics["residual"] > 0
    monkeypatch.setattr("pgd.inference.trial.race", None)  # the second call needs no trial
    assert pgd.recover(cubic, ONE_READING, problem="test_trials.InNumpy", quiet=True).reason == first.reason
    posterior = pgd.recover(cubic, ONE_READING, problem=Undefined((N, N)), steps=5, quiet=True)
    assert any("residual is not finite" in warning for warning in posterior.warnings)


@pytest.mark.parametrize("weight", [0.5, 0.3])
def test_guidance_by_a_wrong_residual_is_warned_of(cubic, weight):
    posterior = pgd.recover(cubic, ONE_READING, problem=Cubic((N, N), weight=weight), guidance="residual", quiet=True)
    assert any("may mislead" in warning for warning in posterior.warnings) == (weight != 0.5)


def test_a_prior_of_version_5_keeps_its_held_out_cases():
    a, u = pgd.load_prior(ROOT / "tests/formats/5/train").diffusion.held_out.unbind(1)
    assert a.shape == (8, N, N) and torch.allclose(u, a + 0.5 * a**3, atol=1e-5)
