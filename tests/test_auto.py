"""What `auto` chooses, and the exact answers that its parts must give."""

import numpy as np
import pytest
import torch
from helpers import generate, on_darcy, predict, relative_error, train
from scipy.stats import kstest

import pgd
from benchmarks.chains import pcn
from benchmarks.exact import linear_posterior
from pgd import PgdError, PgdWarning
from pgd.inference.auto import choose_settings
from pgd.inference.engine import Engine
from pgd.inference.recovery import Recovery
from pgd.inference.smc import GuidedDiffusion
from pgd.numerics.randomness import generator
from pgd.pdes import built_in
from pgd.storage.presets import problem_preset


@pytest.mark.parametrize(
    ("options", "needed"),
    [
        ({"churn": 0.5}, "--proposal heun"),
        ({"tempering": 5.0}, "--weighting pbs"),
        ({"sampler": "gaussian", "steps": 3}, "takes steps"),
    ],
)
def test_an_option_without_effect_is_named(options, needed):
    with pytest.warns(PgdWarning, match=f"--{list(options)[-1]} has no effect.*{needed}"):
        choose_settings(built_in("darcy", (8, 8)), "forward", **options)


@pytest.mark.filterwarnings("error::pgd.errors.PgdWarning")
def test_options_of_steps_still_get_steps():
    poisson = built_in("poisson", (8, 8))
    assert not choose_settings(poisson, "inverse").stepping and choose_settings(poisson, "inverse", steps=9).stepping
    assert choose_settings(built_in("darcy", (8, 8)), "forward", spread=0.3).proposal == "ancestral"
    with pytest.raises(PgdError, match="bridge needs"):
        choose_settings(poisson, "inverse", proposal="bridge", guidance="mse")


def test_one_particle_shows_no_ess(darcy, tmp_path):
    for sampler in ("auto", "gem-pbs"):
        predict(tmp_path / sampler, *on_darcy(darcy, "--cases", 1, "--sampler", sampler))
        assert ("ffective s" in (tmp_path / sampler / "report.html").read_text()) == (sampler == "gem-pbs")


@pytest.mark.parametrize("name", ["poisson", "helmholtz"])
def test_a_linear_problem_is_drawn_directly_and_matches_its_closed_form(tmp_path, name):
    cases = pgd.ObservedCases(pgd.FieldDataset(generate(name, tmp_path / "test.h5", 3, 128, seed=5)), "inverse", 200)
    engine = Engine(pgd.load_prior(name), cases.dataset.problem, choose_settings(cases.dataset.problem, "inverse"))
    for result, (mean, draws) in zip(engine.beside_truth(list(cases)), linear_posterior(cases, name), strict=True):
        assert relative_error(result.mean["a"], result.truth["a"]) < 1.03 * relative_error(mean, result.truth["a"])
        assert result.std["a"].mean() == pytest.approx(draws.std(0, ddof=1).mean(), rel=0.05)
        assert result.diagnostics["denoiser_calls"] == 0 and result.diagnostics["residual_relative"] < 1e-3


@pytest.mark.parametrize("guidance", ["covariance", "solver"])
def test_three_bridge_steps_leave_the_truth_at_any_rank(tmp_path, guidance):
    prior = pgd.load_prior(train(generate("poisson", tmp_path / "train.h5", 2000, 8), tmp_path / "run", steps=1))
    dataset = pgd.FieldDataset(generate("poisson", tmp_path / "test.h5", 300, 8, seed=2))
    options = {"proposal": "bridge", "guidance": guidance, "steps": 3, "krylov": 6, "draws": 19, "antithetic": False}
    engine = Engine(prior, dataset.problem, choose_settings(dataset.problem, "inverse", chunk=4000, **options))
    results = engine.beside_truth(list(pgd.ObservedCases(dataset, "inverse", 6, 1e-4, cases_per_layout=300)))
    ranks = np.array([(result.samples["a"][:, 3, 4] < result.truth["a"][3, 4]).sum() for result in results])
    assert kstest((ranks + np.random.default_rng(0).random(300)) / 20, "uniform").pvalue > 0.01
    assert np.isin(ranks, [0, 19]).mean() == pytest.approx(0.1, abs=0.05)


@pytest.mark.parametrize(("name", "share"), [("rd2", 0.45), ("rd3", 0.6)])
def test_unobserved_initial_states_get_their_edges(tmp_path, name, share, blank_panels):
    options = ["--data", generate(name, tmp_path / "test.h5", 1, 128, seed=5), "--draws", 2]
    ours, baseline = (predict(tmp_path / own, *options, "--sampler", own) for own in ("auto", "gaussian"))
    assert ours["rel_l2_draw/v0"] < share * baseline["rel_l2_draw/v0"]


def test_training_finds_the_plateaus_only_where_there_are_some(tmp_path):
    flat, rough = (
        pgd.load_prior(
            train(
                generate("rd2", tmp_path / f"{noise}.h5", 20, 16, "--recipe.noise", noise),
                tmp_path / str(noise),
                steps=1,
            )
        )
        for noise in (0.01, 0.2)
    )
    assert np.allclose(flat.plateaus["u0"], [[0.5, 0.01], [1, 0.01]], atol=2e-3) and not rough.plateaus


def test_the_reference_chains_find_a_gaussian_posterior():
    def log_likelihood(state):
        return -0.5 * ((state.sum(1) - 3) / 0.5) ** 2

    moments = pcn(log_likelihood, lambda state: torch.cat([state, state**2], 1), (200, 2), 2000, generator(0)).mean(0)
    mean, variance = 3 / 2.25, 1 - 1 / 2.25
    assert moments.tolist() == pytest.approx([mean, mean, *[mean**2 + variance] * 2], rel=0.03)


@pytest.mark.parametrize("task", ["forward", "inverse"])
def test_the_cylinders_zeros_are_steered_to_with_less_weight_than_the_readings(tmp_path, monkeypatch, task):
    dataset, prior = pgd.FieldDataset(generate("ns-bounded", tmp_path / "d.h5", 1, 128)), pgd.load_prior("ns-bounded")
    case, weights = pgd.ObservedCases(dataset, task, 200)[0][0], {}

    def record(method, prior, batch, noise):
        terms = method.guidance.towards(method.target(prior, batch))._readings(batch.fit.mean[None], torch.tensor([0]))
        weights.update({errors.shape[1] > 400: weight for weight, errors in terms})
        return pgd.Ensemble(torch.zeros(method.draws, *batch.fit.mean.shape))

    monkeypatch.setattr(GuidedDiffusion, "sample", record)
    Recovery(prior, dataset.problem, task, sampler="sosag-pbs", guidance="step", steps=320)([case])
    tuned = problem_preset("ns-bounded")["tuned"][task]["sosag"]
    assert weights == pytest.approx({True: 2 * tuned, False: 0.5})


def test_step_guidance_spreads_one_total_of_churn_over_a_long_run():
    def churn(sampler="sosag-pbs", **options):
        return choose_settings(pgd.load_prior("poisson").problem(), "inverse", sampler=sampler, **options).churn

    assert [churn(guidance="step", steps=steps) for steps in (20, 80, 1600)] == pytest.approx([0.2, 0.2, 0.01])
    assert churn(guidance="step", steps=1600, churn=0.3) == 0.3
    assert churn("diffpde", guidance="step") == 0
    assert churn(steps=1600) == 0.2


def test_fixed_length_shifts_finish_on_a_two_valued_field_unless_far_too_heavy(tmp_path, blank_panels):
    options = ["--data", generate("darcy", tmp_path / "test.h5", 8, 128, seed=5), "--task", "forward", "--draws", 1]
    options += ["--sampler", "gem", "--guidance", "step", "--steps", 20, "--final_solve", "false"]
    assert predict(tmp_path / "out", *options)["rel_l2_draw/u"] < 0.15
    with pytest.raises(PgdError, match="diverged"):
        predict(tmp_path / "heavy", *options, "--coefficient_weight", 15)


def test_dense_readings_of_three_species_keep_the_usual_nugget(tmp_path):
    dataset = pgd.FieldDataset(generate("rd3", tmp_path / "d.h5", 1, 128, seed=1))
    case, _ = pgd.ObservedCases(dataset, "joint", 2000)[0]
    settings = choose_settings(dataset.problem, "joint", pgd.load_prior("rd3"), case.readings)
    assert settings.nugget >= 1e-5  # with 1e-8, this very case blows up
