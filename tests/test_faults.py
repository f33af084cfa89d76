"""Real processes, killed, raced or starved of disk."""

import errno
import json
import resource
import signal

import numpy as np
import pytest
import torch
from helpers import SMALL, finish, generate, on_darcy, predict, read, start, train, wait_for

from pgd import PgdError, PgdWarning, load_prior
from pgd.jobs.folder import RunFolder

pytestmark = pytest.mark.usefixtures("blank_panels")
SIGNALS = pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM], ids=["kill", "term"])


def kill(process, number, rival):
    """Until then, the same job into the same place must be refused."""
    process.send_signal(signal.SIGSTOP)
    try:
        with pytest.raises(PgdError, match="Another run is writing"):
            rival()
    finally:
        process.send_signal(number)
        process.send_signal(signal.SIGCONT)
    finish(process, -number if number == signal.SIGKILL else 128 + number)


def small_disk(size):
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


@SIGNALS
def test_generation_goes_on(tmp_path, number):
    path, record = tmp_path / "cases.h5", tmp_path / "cases.h5.progress"
    process = start("data_gen", "ns-bounded", "--samples", 600, "--resolution", 24, "--out", path)
    wait_for(lambda: record.exists() and json.loads(record.read_text())["done"] > 0, process)
    kill(process, number, lambda: generate("ns-bounded", path, 2, 16, "--overwrite"))
    assert not path.exists() and json.loads(record.read_text())["done"] < 600
    resumed = read(generate("ns-bounded", path, 600, 24, "--resume"), "vx")
    assert np.array_equal(resumed, read(generate("ns-bounded", tmp_path / "whole.h5", 600, 24), "vx"))


@SIGNALS
def test_training_goes_on(darcy, tmp_path, number):
    process = start("pgd.train", "--data", darcy / "train.h5", "--out", tmp_path, *SMALL, "--checkpoint_seconds", 1)
    wait_for((tmp_path / "last.ckpt").exists, process)
    kill(process, number, lambda: train(darcy / "train.h5", tmp_path, "--overwrite"))
    before, fitted = torch.load(tmp_path / "last.ckpt"), (tmp_path / "untrained.safetensors").stat().st_mtime_ns
    assert not (tmp_path / "prior.safetensors").exists()

    train(darcy / "train.h5", tmp_path, "--resume", steps=before["global_step"] + 1)
    after = torch.load(tmp_path / "last.ckpt")
    assert after["global_step"] == before["global_step"] + 1 and after["pgd"]["seconds"] > before["pgd"]["seconds"] >= 1
    assert after["optimizer_states"][0]["state"][0]["step"] == after["global_step"]
    old, new = (checkpoint["state_dict"]["averaged.network.head.weight"] for checkpoint in (before, after))
    assert 0 < (new - old).norm() < 0.5 * old.norm()
    assert (tmp_path / "untrained.safetensors").stat().st_mtime_ns == fitted
    assert load_prior(tmp_path).training["steps"] == after["global_step"]


@SIGNALS
def test_prediction_goes_on(darcy, tmp_path, number):
    options, out = on_darcy(darcy, "--batch_size", 1, "--steps", 40), tmp_path / "out"
    process = start("pgd.predict", *options, "--out", out)
    wait_for((out / "parts/0000001.npz").exists, process)
    kill(process, number, lambda: predict(out, *options, "--overwrite"))
    assert not (out / "predictions.h5").exists()
    with np.load(out / "parts/0000000.npz") as part:
        seconds = json.loads(str(part["description"]))["diagnostics"]["seconds_per_case"]
    resumed, whole = predict(out, *options, "--resume"), predict(tmp_path / "whole", *options)
    assert all(resumed[key] == whole[key] for key in whole if "seconds" not in key) and resumed["cases"] == 8
    assert json.loads((out / "summary.json").read_text())["per_case"]["seconds_per_case"][0] == seconds


def test_a_run_that_finished_since_the_check_is_not_overwritten(tmp_path):
    slow, quick = (RunFolder(tmp_path / "out", ("result",), ()) for _ in range(2))
    for folder in (slow, quick):
        folder.check({}, resume=False, overwrite=False)
    with quick.running({"by": "quick"}, going_on=False):
        pass
    with pytest.raises(PgdError, match="has just written"), slow.running({"by": "slow"}, going_on=False):
        pass
    assert [path.read_text() for path in quick.path.glob("*.yaml")] == ["by: quick\n"]


def test_a_file_system_without_locks_is_written_all_the_same(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    assert [generate("poisson", tmp_path / "cases.h5", 2, 16)] == list(tmp_path.iterdir())


def test_a_full_disk_in_generation_spares_the_old_dataset(tmp_path):
    path = generate("poisson", tmp_path / "cases.h5", 2, 16)
    before = path.read_bytes()
    options = ["poisson", "--samples", 500, "--resolution", 16, "--out", path, "--overwrite"]
    assert "disk is full" in finish(start("data_gen", *options, preexec_fn=small_disk(100_000)), 2)
    assert path.read_bytes() == before


def test_a_full_disk_in_prediction_spares_the_finished_cases(darcy, tmp_path):
    options = on_darcy(darcy, "--draws", 8)
    assert "disk is full" in finish(
        start("pgd.predict", *options, "--out", tmp_path, preexec_fn=small_disk(100_000)), 2
    )
    assert len(list(tmp_path.glob("parts/*.npz"))) == 8 and not list(tmp_path.glob("*predictions*"))
    assert predict(tmp_path, *options, "--resume")["cases"] == 8


def test_a_full_disk_in_training_spares_the_last_checkpoint(darcy, tmp_path):
    before = (train(darcy / "train.h5", tmp_path) / "last.ckpt").read_bytes()
    options = ["--data", darcy / "train.h5", "--out", tmp_path, *SMALL, "--resume", "--trainer.max_steps", 8]
    assert "disk is full" in finish(start("pgd.train", *options, preexec_fn=small_disk(50_000)), 2)
    assert (tmp_path / "last.ckpt").read_bytes() == before


def test_a_failing_wandb_loses_nothing(darcy, tmp_path, offline_wandb, monkeypatch):
    monkeypatch.setenv("WANDB_PROJECT", "a/name?that#wandb:refuses")
    with pytest.warns(PgdWarning, match="W&B failed"):
        prior = train(darcy / "train.h5", tmp_path / "run")
    with pytest.warns(PgdWarning, match="W&B failed"):
        assert predict(tmp_path / "out", *on_darcy(darcy, "--prior", prior, "--cases", 1))["rel_l2/u"] < 1
