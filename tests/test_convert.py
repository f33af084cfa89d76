import io
import json
import os

import numpy as np
import pytest
import scipy.io
import torch
import yaml
from helpers import ROOT, predict, relative_error, solved_cases, words
from snapshots import small_network, write_snapshot

import pgd
import pgd.compare
import pgd.convert
from pgd import PgdError
from pgd.inference.auto import choose_settings
from pgd.inference.batch import Batch
from pgd.inference.cases import Case, Readings
from pgd.inference.options import make_method
from pgd.pdes import built_in
from pgd.storage.presets import CONF, read_yaml

EXAMPLE = ROOT.parent / "shared" / "snapshot"
needs_example = pytest.mark.skipif(not EXAMPLE.is_dir(), reason="needs a snapshot written by EDM's own classes")


@pytest.fixture
def snapshot(tmp_path):
    """At the size of the paper's fields."""
    return write_snapshot(tmp_path / "snapshot.pkl", small_network(attention=()), 128)


def convert(path, problem, out, *options):
    pgd.convert.main(words(path, "--problem", problem, "--out", out, *options))
    return pgd.load_prior(out)


@needs_example
def test_the_example_denoises_as_its_own_classes_do(tmp_path):
    prior, example = convert(EXAMPLE / "snapshot.pkl", "darcy", tmp_path), np.load(EXAMPLE / "snapshot.npz")
    denoised = prior.denoiser(torch.tensor(example["x"]), torch.tensor(example["sigma"]))
    assert np.abs(denoised.numpy() - example["denoised"]).max() < 1e-4


def test_a_converted_prior_denoises_by_edms_formula_in_the_networks_units(snapshot, tmp_path):
    prior, x, sigma = (
        convert(snapshot, "darcy", tmp_path / "out"),
        torch.randn(2, 2, 128, 128),
        torch.tensor([0.3, 4.0]),
    )
    level = sigma.view(2, 1, 1, 1)
    total = (level**2 + 0.25).sqrt()
    expected = 0.25 / total**2 * x + 0.5 * level / total * small_network(attention=())(x / total, sigma)
    assert relative_error(prior.denoiser(x, sigma).detach(), expected.detach()) < 1e-5
    assert prior.fit.normalise(torch.tensor([12, 0.01])[:, None, None])[:, 0, 0].tolist() == pytest.approx([0.9, 0.25])


@pytest.mark.parametrize(("widths", "attention"), [((8,), ()), ((8, 12), (0, 1)), ((16, 8, 24), (2,))])
def test_other_sizes_keep_their_weights(tmp_path, widths, attention):
    network, x, sigma = small_network(widths, attention), torch.randn(2, 2, 16, 16), torch.tensor([0.3, 4.0])
    prior = convert(write_snapshot(tmp_path / "n.pkl", network), "ns-bounded", tmp_path / "out")
    assert torch.equal(prior.denoiser.network(x, sigma), network(x, sigma))
    assert prior.fields == ("speed0", "speed") and not prior.problem().has_residual


def test_a_fit_in_the_networks_units_gives_the_same_posterior(snapshot, tmp_path):
    convert(snapshot, "darcy", tmp_path / "out")
    options = {"readings": ROOT / "examples/darcy_readings.csv", "sampler": "gaussian", "draws": 2}
    ours, theirs = (pgd.recover(prior, **options) for prior in ("darcy", tmp_path / "out"))
    assert relative_error(theirs.mean["u"], ours.mean["u"]) < 0.02
    assert theirs.diagnostics["loo_baseline_rmse/a"] == pytest.approx(ours.diagnostics["loo_baseline_rmse/a"], rel=1e-4)


@pytest.mark.parametrize(("name", "size"), [("ns", 1.0), ("ns-bounded", 0.5)])
def test_the_flows_weights_are_diffusionpdes_published_step_sizes(name, size):
    preset = read_yaml(CONF / "snapshots.yaml")[name]
    expected = [size * 500**0.5 * scale / (10 * 2 * 128**2 / 2000) for scale in preset["scale"]]
    assert list(preset["step"].values()) == pytest.approx(expected, rel=0.005)


def test_covariance_guidance_needs_a_fit_and_data_gives_one(darcy, tmp_path, blank_panels):
    snapshot, options = write_snapshot(tmp_path / "n.pkl", small_network()), ["--data", darcy / "test.h5", "--cases", 1]
    with pytest.warns(pgd.PgdWarning, match="Without a Gaussian fit"):
        convert(snapshot, "darcy", tmp_path / "bare")
    assert predict(tmp_path / "a", *options, "--prior", tmp_path / "bare", "--sampler", "gem-pbs", "--steps", 4)[
        "denoiser_calls"
    ]
    with pytest.raises(PgdError, match="no Gaussian fit"):
        predict(tmp_path / "b", *options, "--prior", tmp_path / "bare", "--guidance", "covariance")
    convert(snapshot, "darcy", tmp_path / "fitted", "--data", darcy / "train.h5")
    assert predict(tmp_path / "c", *options, "--prior", tmp_path / "fitted", "--draws", 2)["misfit"] < 0.2


class Calls:
    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


def test_nothing_in_a_snapshot_runs(tmp_path):
    marker, inner = tmp_path / "ran", io.BytesIO()
    torch.save(Calls(os.mkdir, str(marker)), inner, _use_new_zipfile_serialization=False)
    for extra in (Calls(os.mkdir, str(marker)), Calls(torch.storage._load_from_bytes, inner.getvalue())):
        with pytest.raises(PgdError, match="names .*mkdir"):
            convert(write_snapshot(tmp_path / "n.pkl", small_network(), extra=extra), "darcy", tmp_path / "out")
    assert not marker.exists() and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "cut", "cause"),
    [
        ({}, -900, "truncated"),
        ({"class_name": "VPPrecond"}, None, "VPPrecond"),
        ({"label_dim": 10}, None, "class labels"),
    ],
)
def test_what_cannot_be_converted_is_refused_by_name(tmp_path, options, cut, cause):
    path = write_snapshot(tmp_path / "n.pkl", small_network(), **options)
    path.write_bytes(path.read_bytes()[:cut])
    with pytest.raises(PgdError, match=cause):
        convert(path, "darcy", tmp_path / "out")


def test_the_papers_protocol_runs_on_converted_priors_and_its_own_files(snapshot, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data/testing/ns-bounded/1").mkdir(parents=True)
    fields, _ = solved_cases(built_in("poisson", (128, 128)), 1)
    scipy.io.savemat("data/testing/poisson.mat", {"f_data": fields["a"].numpy(), "phi_data": fields["u"].numpy()})
    np.save("data/testing/ns-bounded/1/v.npy", np.random.default_rng(0).random((1, 128, 128, 10)))
    config = read_yaml(CONF / "compare/paper-gpu.yaml") | {"steps": 3, "cases": 1, "task": "inverse", "trainer": None}
    config["grid"] = [block for block in config["grid"] if block["problem"] in ("poisson", "none")]
    config["grid"][1]["sampler"] = "gem"
    for name in ("poisson", "ns-bounded"):
        convert(snapshot, name, f"runs/converted/{name}")
    (tmp_path / "short.yaml").write_text(yaml.safe_dump(config))
    pgd.compare.main(["--config", "short.yaml", "--out", "out"])
    cells = [json.loads(path.read_text())["config"] for path in sorted(tmp_path.glob("out/cells/*/summary.json"))]
    assert len(cells) == 7 and cells[0]["solution_weight"] == pytest.approx(0.15 * (3 / 2000) ** 0.5)
    assert cells[0]["residual_weight"] > 0


def test_the_pde_term_of_a_converted_prior_is_the_papers_step(snapshot, tmp_path):
    """At 2000 steps the shift is `-size grad |f| / 128^2`, with `f` in physical units and a size of 1 for Poisson."""
    convert(snapshot, "poisson", tmp_path)
    prior = pgd.load_prior(tmp_path)
    problem, silent = prior.problem(), {"coefficient_weight": 0.0, "solution_weight": 0.0}
    settings = choose_settings(problem, "inverse", prior, sampler="gem", guidance="step", steps=2000, **silent)
    readings = Readings(np.array([1]), np.array([[0.5, 0.5]]), np.zeros(1), np.zeros(1))
    batch = Batch([Case(0, "0", readings)], [readings], problem, prior.fit)
    method = make_method(settings)
    guidance = method.guidance.towards(method.target(prior, batch))
    x = torch.randn(1, 2, 128, 128, generator=torch.Generator().manual_seed(0), requires_grad=True)
    shift = guidance.step_size(1.0) * guidance.evaluate(lambda x, _: x, x, 0.003, torch.tensor([0]), True).direction
    residual = problem.residual({"a": 2.15 * x[:, 0], "u": x[:, 1] / 36.5}, {})
    (expected,) = torch.autograd.grad(-residual.norm() / 128**2, x)
    assert (shift - expected).norm() < 0.01 * expected.norm()
