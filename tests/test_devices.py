"""What a GPU would meet, as far as a CPU can show it."""

import re
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from helpers import generate, predict, relative_error, solved_cases, train
from host_waits import HostWaits
from lightning.pytorch.strategies import SingleDeviceStrategy
from second_device import CPU, FAR, SecondDevice
from test_archives import FIELDS, archive
from test_simulators import VALUES, InNumpy, Measured, Shift, WithDerived, recover, table
from test_simulators import prior as shifted  # noqa: F401

import pgd
from pgd.gaussian import conditioning
from pgd.inference.recovery import Recovery
from pgd.jobs.trainer import placed
from pgd.numerics import generator
from pgd.pdes import built_in
from pgd.storage.presets import problem_names, problem_preset

PRIVATE = re.compile(r"(?<![\w\"])torch(?:\.\w+)*\._[A-Za-z]\w*")
SAMPLERS = ["auto", "diffpde", "gem", "gem-tds", "gem-pbs", "sosag", "sosag-pbs", "gaussian", "interpolate"]
MOST_WAITS = 150
GUIDANCES = ["covariance", "jacobian", "solver", "residual", "mse", "step", "whitened", "none"]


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
        for mixing in (
            lambda: far + torch.ones(2),
            lambda: torch.ones(2)[far.long() - 2],
            lambda: far.normal_(generator=generator(0)),
            lambda: torch.randn(2, device=FAR, generator=generator(0)),
        ):
            with pytest.raises(AssertionError):
                mixing()
        with pytest.raises(TypeError):
            far.numpy()


def test_the_count_of_waits_sees_each_kind():
    with HostWaits() as mode:
        far = torch.ones(2, 2).to(FAR, non_blocking=True).requires_grad_()
        torch.ones(1).item(), (far @ far).sum().backward()
        assert not mode.waits
        far.register_hook(lambda gradient: gradient * gradient.sum().item())
        far.sum().backward(), far.sum().item(), far.cpu(), far[far > 0], far.nonzero(), torch.ones(2).to(FAR)
        assert mode.waits.total() == 6


@pytest.mark.parametrize("name", [name for name in problem_names() if "window" not in problem_preset(name)])
def test_a_default_solve_seldom_waits_for_the_host(tmp_path, name):
    """With the shipped prior and 500 readings. The count does not grow with the draws."""
    data, prior = generate(name, tmp_path / "d.h5", 1, 128, seed=3), pgd.load_prior(name)
    for task in prior.problem().tasks[:2]:
        case, _ = pgd.ObservedCases(pgd.FieldDataset(data), task)[0]
        recovery = Recovery(prior, prior.problem(), task, draws=2)
        with HostWaits() as mode:
            recovery.to(FAR)
            mode.waits.clear()
            recovery([case])
        assert 0 < mode.waits.total() <= MOST_WAITS, mode.waits.most_common(8)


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


@pytest.mark.parametrize(
    ("kind", "readings", "options"),
    [
        (Shift, table(), {"guidance": "hamiltonian", "solves": 1100}),
        (Shift, table(), {"guidance": "solver", "steps": 3}),
        (InNumpy, table(), {"solves": 60}),
        (InNumpy, table(), {"guidance": "covariance", "steps": 3, "final_solve": True}),
        (WithDerived, table("half", VALUES / 2), {"guidance": "solver", "steps": 3}),
        (Measured, {"field": ["rates"], "index": [0], "value": [1.0]}, {"solves": 60}),
    ],
    ids=["hamiltonian", "solver", "regression", "final solve", "derived", "measured"],
)
def test_each_guidance_by_a_simulator(shifted, kind, readings, options):  # noqa: F811
    near = recover(shifted, kind, readings, draws=2, precision="float32", **options)
    with HostWaits() as mode:
        far = recover(shifted, kind, readings, draws=2, precision="float32", device=FAR, **options)
    assert mode.waits and far.samples["a"] == pytest.approx(near.samples["a"], abs=1e-4)


def trainer_on(device, **options):
    quiet = dict(logger=False, enable_progress_bar=False, enable_model_summary=False, enable_checkpointing=False)
    return lightning.Trainer(accelerator="cpu", strategy=SingleDeviceStrategy(device), **quiet, **options)


@pytest.mark.parametrize(("name", "network"), [("darcy", "compact"), ("darcy", "ddpm++"), ("kolmogorov", "compact")])
def test_a_trainer_fits_saves_and_resumes(tmp_path, name, network):
    data = pgd.FieldDataModule(generate(name, tmp_path / "d.h5", 12, 16), 4)

    def weights(device):
        for steps, start in ((1, None), (2, tmp_path / "last.ckpt")):
            module = pgd.PriorModule(network=network, widths=[8, 16])
            trainer = trainer_on(device, max_steps=steps, val_check_interval=2, num_sanity_val_steps=0)
            trainer.fit(module, data, ckpt_path=start)
            trainer.save_checkpoint(tmp_path / "last.ckpt")
        return torch.cat([weight.cpu().flatten() for weight in module.averaged.parameters()])

    near = weights(CPU)
    with HostWaits() as mode:
        far = weights(FAR)
    assert mode.waits and torch.allclose(far, near, atol=1e-4)


def test_the_commands_train_and_predict(darcy, tmp_path, monkeypatch, offline_wandb, blank_panels):
    """With their callbacks, their pictures of samples and the stages after the network."""
    strategies = iter([SingleDeviceStrategy(FAR), SingleDeviceStrategy(FAR)])
    monkeypatch.setattr("pgd.jobs.trainer.placed", lambda *given: placed(*given) | {"strategy": next(strategies)})
    with HostWaits() as mode:
        run = train(darcy / "train.h5", tmp_path / "run")
        in_training = mode.waits.total()
        scores = predict(tmp_path / "out", "--prior", run, "--data", darcy / "test.h5", "--cases", 1, "--observed", 40)
    assert 0 < in_training < mode.waits.total() and scores["rel_l2/u"] < 0.2
    assert list(run.glob("wandb/*/files/media/images/samples*.png"))


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", ["darcy", "rd2"])
def test_generation_training_and_prediction_on_cuda(tmp_path, name, blank_panels):
    data, cases = generate(name, tmp_path / "train.h5", 200, 32), generate(name, tmp_path / "test.h5", 2, 32, seed=2)
    problem = built_in(name, (32, 32))
    fields, _ = solved_cases(problem)
    for output, solved in problem.solve({key: field.cuda() for key, field in fields.items()}, {}).items():
        assert solved.is_cuda and relative_error(solved.cpu(), fields[output]) < 1e-4
    run = train(data, tmp_path / "run", "--trainer.accelerator", "cuda", steps=100)
    assert pgd.load_prior(run).record["validation_loss"] < 1.1
    options = ["--prior", run, "--data", cases, "--observed", 100, "--precision", "float32", "--trainer.accelerator"]
    on_gpu, on_cpu = (predict(tmp_path / device, *options, device) for device in ("cuda", "cpu"))
    assert on_gpu["rel_l2/u"] == pytest.approx(on_cpu["rel_l2/u"], rel=0.05)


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
