import sys

import numpy as np
import pytest
import torch
from helpers import predict, read, relative_error, train

import pgd
from examples import burgers

NAME = "examples.burgers.Burgers"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("burgers")
    burgers.main(folder, cases=600)
    train(folder / "train.npz", folder / "run", "--problem", NAME, steps=10)
    return folder


def test_burgers_is_recovered_from_five_sensors(folder, tmp_path, blank_panels):
    metrics = predict(tmp_path, "--prior", folder / "run", "--sensors", folder / "sensors.csv", "--problem", NAME)
    assert relative_error(read(tmp_path / "predictions.h5", "mean/u")[0], np.load(folder / "truth.npy")) < 0.25
    assert 0 < metrics["residual_relative"] < 1 and pgd.load_prior(folder / "run").grid.periodic == (True, False)


def test_the_users_residual_guides_the_sampler(folder):
    options = {"problem": NAME, "sampler": "gem", "guidance": "step", "steps": 60}
    without, guided = (
        pgd.recover(folder / "run", folder / "sensors.csv", residual_weight=weight, **options) for weight in (0.0, 0.3)
    )
    assert guided.diagnostics["residual"] < 0.9 * without.diagnostics["residual"]


def test_the_examples_residual_is_small_on_its_own_cases():
    problem = burgers.Burgers((48, 32))
    u = torch.from_numpy(burgers.simulate(problem, 4, seed=5))
    assert problem.residual({"u": u}, {}).norm() < 0.03 * problem.residual({"u": u.flip(2)}, {}).norm()


def test_a_prior_file_never_imports_the_code_that_it_names(folder, tmp_path, monkeypatch, capsys, blank_panels):
    (tmp_path / "named_in_a_prior.py").write_text("from examples.burgers import Burgers\n")
    monkeypatch.syspath_prepend(tmp_path)
    prior = pgd.load_prior(folder / "run")
    prior.problem_name = "named_in_a_prior.Burgers"
    prior.save(tmp_path / "prior.safetensors")
    metrics = predict(tmp_path / "out", "--prior", tmp_path, "--sensors", folder / "sensors.csv", "--steps", 4)
    assert "named_in_a_prior" not in sys.modules and "residual" not in metrics
    assert "--problem named_in_a_prior.Burgers" in capsys.readouterr().out
