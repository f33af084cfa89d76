"""What a GPU would meet, as far as a CPU can show it."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import generate, solved_cases, train
from second_device import FAR, SecondDevice
from test_archives import FIELDS, archive

import pgd
from pgd.gaussian import conditioning
from pgd.inference.recovery import Recovery
from pgd.jobs.trainer import placed
from pgd.pdes import built_in
from pgd.storage.presets import problem_names

PRIVATE = re.compile(r"(?<![\w\"])torch(?:\.\w+)*\._[A-Za-z]\w*")
SAMPLERS = ["auto", "diffpde", "gem", "gem-tds", "gem-pbs", "sosag", "sosag-pbs", "gaussian", "interpolate"]
GUIDANCES = ["covariance", "jacobian", "solver", "mse", "step", "whitened", "none"]


def agrees_on_a_second_device(prior, dataset, task, **options):
    """It runs on the CPU first, so that whatever it keeps from there must follow it."""
    prior, (case, _) = pgd.load_prior(prior), pgd.ObservedCases(dataset, task, observed=20)[0]
    recovery = Recovery(prior, dataset.problem, task, **{"draws": 2, "precision": "float32", **options})
    (near,) = recovery([case])
    with SecondDevice() as mode:
        (far,) = recovery.to(FAR)([case])
        assert mode.far(recovery._on_device.fit.mean)
    return all(np.allclose(far.samples[name], near.samples[name], equal_nan=True) for name in near.samples)


def test_the_imitation_fails_on_a_mix():
    with SecondDevice():
        far = torch.ones(2).to(FAR) * torch.tensor(2.0)
        assert far.device == FAR and far.cpu().numpy().tolist() == [2, 2]
        for mixing in (lambda: far + torch.ones(2), far.numpy, lambda: torch.ones(2)[far.long() - 2]):
            with pytest.raises(AssertionError):
                mixing()


@pytest.mark.parametrize(
    "options",
    [{"sampler": name} for name in SAMPLERS] + [{"sampler": "gem-pbs", "guidance": name} for name in GUIDANCES],
    ids=str,
)
def test_each_sampler_and_guidance(darcy, options):
    assert agrees_on_a_second_device(darcy / "run", pgd.FieldDataset(darcy / "test.h5"), "joint", steps=6, **options)


def test_an_iterative_sensor_system(darcy, monkeypatch):
    monkeypatch.setattr(conditioning, "FACTOR_LIMIT", 1)
    assert agrees_on_a_second_device(darcy / "run", pgd.FieldDataset(darcy / "test.h5"), "forward", steps=3)


@pytest.mark.parametrize("name", [*problem_names(), "archive"])
def test_each_problem_and_an_archive(tmp_path, name):
    data = archive(tmp_path / "d.nc", FIELDS[:12]) if name == "archive" else generate(name, tmp_path / "d.h5", 16, 24)
    brief = {"windows": 1, "window_steps": 1, "steps": 2, "krylov": 2} if name == "kolmogorov" else {}
    assert agrees_on_a_second_device(train(data, tmp_path / "run", steps=1), pgd.FieldDataset(data), "joint", **brief)


def test_an_apple_gpu_is_left_for_the_cpu(darcy):
    module = pgd.PosteriorModule(pgd.load_prior(darcy / "run"), "forward", steps=3, draws=2)
    module._device = torch.device("mps")  # as a bare Trainer sets it there
    with pytest.warns(pgd.PgdWarning, match="no float64"):
        (result,) = module.predict_step([pgd.ObservedCases(pgd.FieldDataset(darcy / "test.h5"), "forward", 20)[0]])
    assert result.diagnostics["misfit"] < 0.2


@pytest.mark.parametrize("accelerator", ["auto", "gpu", "mps"])
def test_a_command_on_a_mac_says_that_it_uses_the_cpu(accelerator, monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.warns(pgd.PgdWarning, match="no float64"):
        assert placed({"accelerator": accelerator})["accelerator"] == "cpu"


def test_a_metric_stays_off_a_device_without_float64(monkeypatch):
    assert pgd.RelativeL2().to("meta").total.is_meta
    monkeypatch.setattr("pgd.metrics.scores.WITHOUT_FLOAT64", ("meta",))
    assert torch.nn.Sequential(pgd.RelativeL2()).to("meta")[0].total.is_cpu


def test_tf32_is_kept_out_of_the_solvers_and_the_sensor_system(darcy, monkeypatch):
    seen, matmul = set(), torch.Tensor.__matmul__
    monkeypatch.setattr(
        torch.Tensor, "__matmul__", lambda *pair: seen.add(torch.backends.cuda.matmul.allow_tf32) or matmul(*pair)
    )
    torch.set_float32_matmul_precision("high")
    try:
        for name in ("poisson", "rd3"):
            solved_cases(built_in(name, (8, 8)))
        pgd.recover(darcy / "run", {"x": 0.5, "y": 0.5, "u": 0.008}, steps=3, draws=2)
        assert seen == {False} and torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_no_private_function_of_torch_is_called():
    """Names in quotes are those that a snapshot may hold."""
    sources = list(Path(pgd.__file__).parent.rglob("*.py"))
    calls = [f"{path.name}: {call}" for path in sources for call in PRIVATE.findall(path.read_text())]
    assert len(sources) > 100 and PRIVATE.findall("torch._C.f(); torch.cpu._is_fast()") and not calls
