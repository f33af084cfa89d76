"""A case's method follows from the prior and from that case alone."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import predict, read, train

import pgd
import pgd.compare
from pgd import PgdError
from pgd.inference import direct, limits
from pgd.inference.auto import auto
from pgd.inference.cases import Case, Readings
from pgd.inference.recovery import Recovery
from pgd.pdes.evolution import Evolution
from pgd.storage.presets import PRETRAINED

pytestmark = pytest.mark.usefixtures("blank_panels")


@pytest.fixture(scope="module")
def readings(darcy):
    found = pgd.ObservedCases(pgd.FieldDataset(darcy / "test.h5"), "inverse", 40)[0][0].readings
    return {"x": found.points[:, 0], "y": found.points[:, 1], "u": found.value, "sigma": 0.0}


def test_a_copy_of_a_shipped_prior_keeps_its_plateaus(tmp_path):
    copied = pgd.load_prior(shutil.copy(PRETRAINED / "rd2.safetensors", tmp_path))
    assert copied.plateaus == pgd.load_prior("rd2").plateaus and set(copied.plateaus) == {"u0", "v0"}


def test_a_case_gets_the_same_draws_alone_and_in_any_table(darcy, readings, tmp_path):
    few = pd.DataFrame(readings)[:9].assign(case="few", sigma=1e-4)
    inputs = pd.DataFrame({"x": [0.2, 0.7], "y": 0.5, "a": [3, 12], "sigma": 0.0, "case": "inputs"})
    pd.concat([pd.DataFrame(readings).assign(case="many"), inputs, few]).to_csv(tmp_path / "t.csv", index=False)
    options = ["--prior", darcy / "run", "--sensors", tmp_path / "t.csv", "--draws", 2, "--steps", 3]
    predict(tmp_path / "all", *options)
    predict(tmp_path / "one", *options, "--case", "few")
    alone = pgd.recover(darcy / "run", few, draws=2, steps=3)
    assert alone.settings["particles"] == 4 and "4 particles" in alone.reason

    for folder, position in (("all", 2), ("one", 0)):
        assert np.allclose(read(tmp_path / folder / "predictions.h5", "samples/u")[position], alone.samples["u"])


@pytest.mark.parametrize("name", ["poisson", "ns-bounded", "kolmogorov", "darcy"])
def test_an_option_at_the_value_that_it_had_anyway_changes_nothing(name):
    prior = pgd.load_prior(name)
    problem, points = prior.problem(), np.random.default_rng(0).random((20, 2))
    case = Case(0, "0", Readings(np.full(20, len(prior.inputs)), points, np.zeros(20), np.full(20, 0.1)))

    unasked = auto(prior, problem, case)
    for key, value in vars(unasked.settings).items():
        assert auto(prior, problem, case, **{key: value}) == unasked, key


class Gain(pgd.Problem):
    inputs, outputs, parameter_shapes, linear = ("a",), ("u",), {"gain": ()}, True

    def solve(self, fields, parameters):
        return {"u": parameters["gain"][:, None, None] * fields["a"]}


class Drift(Evolution):
    inputs, outputs, periodic, duration, parameter_shapes = ("a",), ("u",), (True, True), 1.0, {"gain": ()}

    def evolve(self, state, time, parameters):
        return state * parameters["gain"].view(-1, 1, 1, 1) ** time

    def solve(self, fields, parameters):
        return {"u": self.evolve(fields["a"][:, None], 1.0, parameters)[:, 0]}


@pytest.mark.parametrize(("kind", "options"), [(Gain, {"direct": True}), (Drift, {"guidance": "window", "windows": 1})])
def test_each_case_keeps_its_own_parameters(tmp_path, kind, options):
    fields = np.random.default_rng(0).standard_normal((60, 8, 8)).cumsum(1)
    np.savez(tmp_path / "d.npz", a=fields, u=1.5 * fields)
    prior = pgd.load_prior(train(tmp_path / "d.npz", tmp_path / "run", steps=1))
    prior.models, problem = (prior.diffusion,), kind((8, 8))
    seen = Readings(np.ones(1, int), problem.grid.positions()[[27]].numpy(), np.array([2.0]), np.zeros(1))
    cases = [Case(index, str(index), seen, {"gain": np.float32(gain)}) for index, gain in enumerate((1, 2))]
    results = Recovery(prior, problem, "inverse", draws=2, **options)(cases)
    assert [result.mean["a"][3, 3] for result in results] == pytest.approx([2, 1], rel=0.05)


def test_the_memory_check_counts_the_matrix_of_a_draw_through_the_solver(monkeypatch):
    monkeypatch.setattr(limits, "memory_budget", lambda: 8e8)
    monkeypatch.setattr(direct.DirectThroughSolver, "sample", None)
    points = np.random.default_rng(0).random((4000, 2))
    with pytest.raises(PgdError, match="A batch needs about 1.1 GB"):
        pgd.recover("poisson", {"x": points[:, 0], "y": points[:, 1], "u": 0.001}, noise=0)
