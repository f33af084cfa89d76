"""`--guidance window`, and the prior of the inputs alone that it uses."""

import numpy as np
import pytest
import torch
from helpers import generate, predict, read, relative_error, train

import pgd
from pgd.diffusion.weights import Resampler
from pgd.gaussian.fit import fit_gaussian
from pgd.inference.auto import choose_settings
from pgd.inference.batch import Batch
from pgd.inference.engine import Engine
from pgd.inference.search.gauss_newton import GaussNewton
from pgd.inference.search.method import SensedFlow
from pgd.inference.search.stages import Search, Stage
from pgd.modules.data import FieldDataModule
from pgd.numerics.linear import by_autograd
from pgd.numerics.randomness import CaseNoise, generator
from pgd.pdes.evolution import Evolution

QUICK = {"windows": 2, "window_steps": 2, "steps": 2, "krylov": 2, "draws": 2}


@pytest.fixture(scope="module")
def flow(tmp_path_factory):
    """A viscous flow, which 32 x 32 nodes resolve."""
    folder, viscous = tmp_path_factory.mktemp("flow"), ("--constants.viscosity", 0.03)
    train(generate("kolmogorov", folder / "train.h5", 64, 32, *viscous), folder / "run")
    generate("kolmogorov", folder / "test.h5", 2, 32, *viscous, seed=2)
    return folder


class LinearFlow:
    def __init__(self, matrix):
        self.matrix = matrix

    def carry(self, x, start, end):
        return x

    def readings(self, x, time):
        matrix = self.matrix
        return by_autograd(lambda state: state.flatten(1) @ matrix, x)


def test_on_a_linear_gaussian_problem_the_draws_are_the_posteriors():
    source, sigma = generator(0), 1.0
    covariance = fit_gaussian(torch.randn(300, 1, 4, 4, generator=generator(1)).cumsum(3)).covariance
    prior = covariance.filter(torch.eye(16).view(16, 1, 4, 4), lambda lam: lam).flatten(1)
    matrix, noise = torch.randn(16, 6, generator=source) / 4, torch.full((6,), sigma)
    values = 0.3 * torch.randn(6, generator=source)
    gain = prior @ matrix @ torch.linalg.inv(matrix.T @ prior @ matrix + sigma**2 * torch.eye(6))

    def found(draws, temperature):
        def denoise(x, s):
            return covariance.filter(x, lambda lam: lam / (lam + s**2))

        search = Search(LinearFlow(matrix), denoise, GaussNewton(covariance, 8), values, noise, Resampler(), chunk=4000)
        stages = [Stage(0.0, [2.0] * 60, temperature)]
        return search.run(torch.zeros(draws, 1, 4, 4), stages, CaseNoise([source], draws), lambda: None).particles

    assert relative_error(found(1, 0.0).flatten(), gain @ values) < 1e-3
    assert relative_error(found(4000, 1.0).flatten(1).T.cov(), prior - gain @ matrix.T @ prior) < 0.1


@pytest.mark.parametrize("time", [0.5, 0.0, -0.4])
def test_readings_of_both_times_have_matching_derivatives(flow, time):
    prior, dataset = pgd.load_prior(flow / "run"), pgd.FieldDataset(flow / "test.h5")
    case, _ = pgd.ObservedCases(dataset, "joint", 30)[0]
    batch = Batch([case], [case.readings], dataset.problem, prior.fit)
    sensed = SensedFlow(batch, batch.values[0], prior.fit.mean[:1].double())
    x, change = prior.fit.normalise(dataset[0])[None, :1].double(), torch.randn(1, 1, 32, 32, generator=generator(0))
    here, change, probe = sensed.readings(x, time), change.double(), torch.randn(1, 60, generator=generator(1)).double()
    above, below = (sensed.readings(x + sign * 1e-5 * change, time).value for sign in (1, -1))
    assert relative_error(here.exact.apply(change), (above - below) / 2e-5) < 1e-6
    assert (here.exact.apply(change) * probe).sum().item() == pytest.approx(
        (here.exact.transpose(probe) * change).sum()
    )
    if time == 0:
        assert relative_error(here.value, batch.values) < 0.01


def test_the_search_finds_what_the_gaussian_baseline_cannot(flow, tmp_path):
    options = ["--data", flow / "test.h5", "--prior", flow / "run", "--task", "inverse", "--layout", "stride2"]
    baseline = predict(tmp_path / "baseline", *options, "--noise", 0.3, "--sampler", "gaussian")
    found = predict(tmp_path / "found", *options, "--noise", 0.3, "--draws", 2, "--window_steps", 3, "--steps", 8)
    assert found["rel_l2_draw/w0"] < 0.5 * baseline["rel_l2_draw/w0"]
    assert found["residual_relative"] < 1e-3


def test_the_shipped_network_knows_more_than_its_gaussian_part(tmp_path):
    denoiser = pgd.load_prior("kolmogorov").denoiser
    clean = denoiser.fit.normalise(pgd.FieldDataset(generate("kolmogorov", tmp_path / "d.h5", 1, 128, seed=5))[0])[None]
    noisy = clean + 0.5 * torch.randn(clean.shape, generator=generator(0))
    network, linear = ((estimate(noisy, 0.5) - clean)[0, 0].norm() for estimate in (denoiser, denoiser.linear))
    assert network < 0.8 * linear


def test_a_case_does_not_depend_on_its_batch_and_particles_are_weighted(flow):
    prior, dataset = pgd.load_prior(flow / "run"), pgd.FieldDataset(flow / "test.h5")
    cases = [pgd.ObservedCases(dataset, "inverse", 60, 0.5)[index][0] for index in (0, 1)]
    engine = Engine(prior, dataset.problem, choose_settings(dataset.problem, "inverse", prior, particles=3, **QUICK))
    together, (alone,) = engine(cases), engine(cases[1:])
    assert np.array_equal(together[1].samples["w0"], alone.samples["w0"])
    assert 1 / 3 <= alone.ess.min() + 1e-6 < 0.9


def test_the_prior_learns_from_every_state_of_a_case(flow):
    data = FieldDataModule(pgd.FieldDataset(flow / "train.h5"), 8, inputs_alone=True)
    states = data.shown(data.training)
    first = torch.cat([states[index] for index in range(0, len(states), len(data.training))]).numpy()
    w0, w, history = (read(flow / "train.h5", name)[0] for name in ("w0", "w", "history/w0"))
    assert np.array_equal(first, [w0, w, *history])


def test_other_problems_can_use_the_parts(tmp_path):
    data = generate("ns", tmp_path / "d.h5", 64, 16)
    dataset, joint = pgd.FieldDataset(data), pgd.load_prior(train(data, tmp_path / "joint"))
    inputs = pgd.load_prior(train(data, tmp_path / "inputs", "--model.denoises", "inputs"))
    item = pgd.ObservedCases(dataset, "inverse", 128)[0]
    for prior, guidance, network in ((joint, "window", False), (inputs, "window", True), (inputs, "solver", False)):
        settings = choose_settings(dataset.problem, "inverse", prior, guidance=guidance, draws=2)
        (result,) = Engine(prior, dataset.problem, settings).beside_truth([item])
        assert settings.network == network and relative_error(result.mean["w0"], item[1]["w0"]) < 0.2
    with pytest.raises(pgd.PgdError, match="inputs alone"):
        choose_settings(dataset.problem, "inverse", joint, guidance="window", network=True)


class Drift(Evolution):
    """Carries the field three nodes along x in its duration."""

    inputs, outputs, periodic, duration = ("w0",), ("w",), (True, True), 1.0

    def evolve(self, state, time):
        nodes = state.shape[-2]
        phase = torch.exp(-2j * torch.pi * 3 * time * torch.fft.rfftfreq(nodes))[:, None]
        return torch.fft.irfft(torch.fft.rfft(state, dim=-2) * phase, nodes, dim=-2)

    def solve(self, fields, parameters):
        return {"w": fields["w0"].roll(3, -2)}


def test_a_flow_needs_nothing_but_evolve(tmp_path, blank_panels):
    w0 = read(generate("ns", tmp_path / "ns.h5", 65, 16), "w0")
    for name, own in (("train", w0[1:]), ("test", w0[:1])):
        np.savez(tmp_path / f"{name}.npz", w0=own, w=np.roll(own, 3, 1))
    problem = ["--problem", f"{__name__}.Drift"]
    prior = train(tmp_path / "train.npz", tmp_path / "run", *problem)
    options = ["--task", "inverse", "--layout", "stride1", "--guidance", "window", "--windows", 2, "--draws", 2]
    found = predict(tmp_path / "out", "--data", tmp_path / "test.npz", "--prior", prior, *problem, *options)
    assert found["rel_l2_draw/w0"] < 0.03


def test_what_cannot_be_searched_is_refused(flow):
    darcy, prior = pgd.load_prior("darcy"), pgd.load_prior(flow / "run")
    with pytest.raises(pgd.PgdError, match="run back"):
        choose_settings(darcy.problem(), "inverse", darcy, guidance="window")
    with pytest.raises(pgd.PgdError, match="steps of its own"):
        choose_settings(prior.problem(), "inverse", prior, guidance="window", sampler="gem")


@pytest.mark.parametrize(("layout", "observed", "stride"), [("stride4", 9, 4), ("stride5", 9, 5), ("stride", 64, 4)])
def test_a_stride_reads_every_nth_node_from_the_first(flow, layout, observed, stride):
    dataset = pgd.FieldDataset(flow / "test.h5")
    case, truth = pgd.ObservedCases(dataset, "inverse", observed, layout=layout)[0]
    assert np.allclose(case.readings.value, truth["w"][::stride, ::stride].ravel())


@pytest.mark.parametrize("options", [["--layout", "stride0"], ["--layout", "stride4", "--observed", 10]])
def test_an_impossible_stride_is_refused(flow, tmp_path, options):
    with pytest.raises(pgd.PgdError, match="--layout stride"):
        predict(tmp_path, "--data", flow / "test.h5", "--prior", flow / "run", *options)
