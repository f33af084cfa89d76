"""A researcher's own parts, with the ones in `examples/`."""

import ast
import json
import sys

import numpy as np
import pytest
import torch
import yaml
from helpers import ROOT, generate, on_darcy, predict, relative_error, train

import pgd
import pgd.compare
from pgd import PgdError
from pgd.storage.presets import CONF, read_yaml

pytestmark = pytest.mark.usefixtures("blank_panels")


@pytest.fixture(autouse=True)
def examples(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")


@pytest.fixture(scope="module")
def readings(darcy):
    found = pgd.ObservedCases(pgd.FieldDataset(darcy / "test.h5"), "inverse", 40)[0][0].readings
    return {"x": found.points[:, 0], "y": found.points[:, 1], "u": found.value, "sigma": 0.0}


def misfit(darcy, readings, **options):
    options.setdefault("guidance", "covariance")
    return pgd.recover(darcy / "run", readings, steps=20, draws=2, final_solve=False, **options).diagnostics["misfit"]


@pytest.mark.parametrize("name", ["proposal", "guidance", "line_means", "network"])
def test_an_example_is_short_and_uses_public_names_alone(name):
    text = (ROOT / f"examples/{name}.py").read_text()
    nodes = list(ast.walk(ast.parse(text)))
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "pgd"}
    assert len(text.splitlines()) < 40 and "from pgd" not in text and used and used <= set(pgd.__all__)


def test_a_proposal_and_a_guidance_steer_as_objects_and_by_name(darcy, readings):
    from guidance import Annealed
    from proposal import DDIM

    blind = misfit(darcy, readings, guidance="none")
    assert misfit(darcy, readings, proposal=DDIM()) == misfit(darcy, readings, proposal="proposal.DDIM") < 0.1 * blind
    assert misfit(darcy, readings, proposal=DDIM(0.0)) != misfit(darcy, readings, proposal=DDIM())
    assert misfit(darcy, readings, guidance=Annealed()) < 0.7 * blind < misfit(darcy, readings, guidance=Annealed(1e6))


def test_a_weighting_sets_the_weights(darcy, readings):
    class Even(pgd.Weighting):
        def increment(self, before, after, move):
            return 0 * after

    even, weighted = (
        pgd.recover(darcy / "run", readings, weighting=kind, particles=3, steps=4) for kind in (Even(0), "pbs")
    )
    assert even.ess.min() == pytest.approx(1) and weighted.ess.min() < 0.9


def test_a_method_joins_the_run(darcy, readings):
    class Mean(pgd.Method):
        def sample(self, prior, batch, noise):
            mean = pgd.condition(prior.gaussian().covariance, batch.observation, self.jitter).mean(batch.values)
            return pgd.Ensemble(mean.float().repeat_interleave(self.draws, 0))

    ours = pgd.recover(darcy / "run", readings, method=Mean(draws=1, jitter=1e-7))
    theirs = pgd.recover(darcy / "run", readings, sampler="gaussian")
    assert ours.method == "mean" and relative_error(ours.mean["u"], theirs.mean["u"]) < 1e-3


def test_a_comparison_sets_the_new_guidance_beside_the_built_in_ones(darcy, tmp_path):
    small = {"data": str(darcy / "test.h5"), "prior": str(darcy / "run"), "cases": 1, "steps": 12, "observed": 40}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(read_yaml(CONF / "compare/own-guidance.yaml") | small))
    pgd.compare.main(["--config", str(tmp_path / "c.yaml"), "--out", str(tmp_path / "out")])
    cells = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("out/cells/*/summary.json"))]
    assert [cell["config"]["guidance"] for cell in cells] == ["covariance", "step", "guidance.Annealed"]
    assert len({cell["metrics"]["rel_l2/u"] for cell in cells}) == 3


def test_an_operator_says_what_is_read():
    from line_means import main

    draws = main().samples["a"]
    assert np.abs(draws.mean(1)[:, 7::16] - 0.2 * np.sin(2 * np.pi * np.arange(7, 128, 16) / 127)).max() < 1e-3


def test_a_network_is_trained_and_imported_only_when_it_is_named(darcy, readings, tmp_path):
    run = train(darcy / "train.h5", tmp_path / "run", "--model.network", "network.Dilated", steps=20)
    del sys.modules["network"]
    with pytest.raises(PgdError, match="--network network.Dilated"):
        pgd.recover(run, readings)
    linear = pgd.recover(run, readings, network=False, steps=3)
    assert "network" not in sys.modules
    from network import Dilated

    named, given = (pgd.recover(run, readings, network=kind, steps=3) for kind in ("network.Dilated", Dilated))
    assert np.array_equal(named.mean["u"], given.mean["u"]) and not np.allclose(named.mean["u"], linear.mean["u"])
    assert predict(tmp_path / "out", *on_darcy(darcy, "--prior", run, "--network", "network.Dilated", "--cases", 1))


def test_a_module_takes_the_place_of_the_priors_network(darcy, readings):
    from network import Dilated

    untrained = Dilated(4, 2, None)
    theirs, ours = (pgd.recover(darcy / "run", readings, network=kind, steps=3) for kind in (True, untrained))
    assert not np.allclose(theirs.mean["u"], ours.mean["u"]) and untrained.head.weight.requires_grad


def method_giving(make):
    return type(
        "Mine", (pgd.Method,), {"sample": lambda self, prior, batch, noise: make(noise.normal(batch.fit.mean[None]))}
    )


def test_a_methods_own_options_hold_unless_a_flag_is_given(darcy, readings):
    method = method_giving(pgd.Ensemble)(draws=3)
    own, flagged = (pgd.recover(darcy / "run", readings, method=method, **more) for more in ({}, {"draws": 5}))
    assert (len(own.samples["a"]), own.settings["draws"], len(flagged.samples["a"]), method.draws) == (3, 3, 5, 3)


def test_the_plain_weighting_with_its_own_arguments_is_the_built_in_one(darcy, readings):
    options = {"proposal": "gem", "guidance": "covariance", "particles": 3, "steps": 4}
    named, made = (
        pgd.recover(darcy / "run", readings, weighting=kind, **options)
        for kind in ("tds", pgd.Weighting(corrected=True))
    )
    assert np.array_equal(named.ess, made.ess) and made.ess.min() < 0.9


class Stepless(pgd.Proposal):
    def step(self, x):
        return x


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"proposal": object()}, r"no subclass of pgd.Proposal, and lacks step\(model, x, here, s, t, noise\)"),
        ({"proposal": Stepless}, r"has step\(x\) where step\(model"),
        ({"guidance": type("Idle", (pgd.Guidance,), {})}, "lacks log_likelihood"),
        ({"guidance": "absent.Guide"}, "Cannot import the guidance absent.Guide"),
        ({"weighting": "collections.Counter"}, "lacks increment"),
        ({"operator": object()}, "lacks stencil"),
        ({"operator": type("Dense", (pgd.Operator,), {"stencil": lambda *_: torch.eye(40)})}, "a pgd.Stencil"),
        ({"proposal": type("Bare", (pgd.Proposal,), {"step": lambda self, model, x, *_: x})}, "Bare.step must return"),
        ({"weighting": type("Flat", (pgd.Weighting,), {"increment": lambda *_: 0.0})}, "one log-weight for each"),
        ({"method": method_giving(lambda x: x)}, "must return a pgd.Ensemble"),
        ({"method": method_giving(lambda x: pgd.Ensemble(x * torch.nan))}, "are not finite"),
        ({"network": "false"}, "--network must be one of True, False"),
        ({"antithetic": "no"}, "--antithetic must be"),
        ({"network": torch.nn.Conv2d(4, 2, 1)}, r"forward\(x, sigma\) takes 4 channels to 2"),
        ({"network": "network.Dilated"}, "no weights for network.Dilated"),
    ],
)
def test_a_part_with_the_wrong_interface_is_told_what_is_missing(darcy, readings, options, cause):
    with pytest.raises(PgdError, match=cause):
        pgd.recover(darcy / "run", readings, **options)


def test_means_over_boxes_are_met_and_would_be_missed_as_points(tmp_path):
    source = pgd.FieldDataset(generate("poisson", tmp_path / "d.h5", 1, 128, seed=5))[0][0].numpy()

    def means(field):
        return field[1:127, 1:127].reshape(6, 21, 6, 21).mean((1, 3)).ravel()

    x, y = np.meshgrid(*[(11 + 21 * np.arange(6)) / 127] * 2, indexing="ij")
    table = {"x": x.ravel(), "y": y.ravel(), "a": means(source)}
    boxes, points = (pgd.recover("poisson", table, noise=0, footprint=size) for size in ((21 / 127,) * 2, None))
    assert max(relative_error(means(draw), table["a"]) for draw in boxes.samples["a"]) < 0.005
    assert relative_error(means(points.mean["a"]), table["a"]) > 0.04
