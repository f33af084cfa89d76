"""SLURM, imitated by its environment variables, its signals and a script that stands for `scontrol`."""

import csv
import multiprocessing
import os
import signal
import socket
from unittest.mock import patch

import lightning
import numpy as np
import pytest
import torch
import yaml
from helpers import ROOT, SMALL, finish, on_darcy, predict, start, train, wait_for

import pgd
from pgd import PgdError, load_prior
from pgd.geostat.residual.module import ResidualModule
from pgd.jobs import budget
from pgd.jobs.cluster import slurm_tasks
from pgd.modal.module import ModalModule
from pgd.modules.prior import PriorModule

pytestmark = pytest.mark.usefixtures("blank_panels")
ONE_TASK = {"SLURM_JOB_ID": "4242", "SLURM_JOB_NAME": "pgd", "SLURM_NNODES": "1", "SLURM_NODEID": "0"}
ONE_TASK |= {"SLURM_NTASKS": "1", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}


@pytest.fixture
def srun():
    """Starts two tasks, as `srun -n 2` does."""
    tasks = []

    def run(module, *options, env=None):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            shared = {
                **ONE_TASK,
                "SLURM_NTASKS": "2",
                "MASTER_ADDR": "127.0.0.1",
                "MASTER_PORT": str(probe.getsockname()[1]),
            }
        for rank in "01":
            tasks.append(
                start(module, *options, env={**shared, "SLURM_PROCID": rank, "SLURM_LOCALID": rank, **(env or {})})
            )
        return tasks[-2:]

    yield run
    for task in tasks:
        task.kill()


def test_a_stray_hpc_checkpoint_is_never_loaded(darcy, tmp_path, monkeypatch):
    options = on_darcy(darcy, "--cases", 1)
    expected = predict(tmp_path / "plain", *options)["rel_l2/u"]
    checkpoint = torch.load(train(darcy / "train.h5", tmp_path / "run") / "last.ckpt")
    weights = load_prior(darcy / "run").denoiser.state_dict()
    torch.save(checkpoint, tmp_path / "run/hpc_ckpt_1.ckpt")
    torch.save(
        {**checkpoint, "state_dict": {f"engine.denoiser.{key}": 0 * value for key, value in weights.items()}},
        tmp_path / "hpc_ckpt_1.ckpt",
    )
    monkeypatch.chdir(tmp_path)
    for key, value in ONE_TASK.items():
        monkeypatch.setenv(key, value)
    assert predict(tmp_path / "slurm", *options)["rel_l2/u"] == expected
    assert predict(tmp_path / "rooted", *options, "--trainer.default_root_dir", tmp_path)["rel_l2/u"] == expected
    assert load_prior(train(darcy / "train.h5", tmp_path / "run", "--overwrite", steps=2)).training["steps"] == 2


def test_several_tasks_share_one_prediction_and_a_logger_gets_all_their_scores(darcy, tmp_path, srun):
    options = on_darcy(darcy, "--cases", 4, "--precision", "float32")
    logger = ["--trainer.logger", "CSVLogger", "--trainer.logger.save_dir", tmp_path / "log"]
    output = "".join(map(finish, srun("pgd.predict", *options, *logger, "--out", tmp_path / "out")))
    (row,) = csv.DictReader(next(tmp_path.rglob("metrics.csv")).open())
    assert output.count("results:") == 1 and float(row["cases"]) == 4
    assert float(row["rel_l2/u"]) == pytest.approx(predict(tmp_path / "one", *options)["rel_l2/u"], rel=1e-4)


def test_a_users_own_trainer_gets_the_scores_of_all_ranks(darcy, tmp_path, srun):
    """The second rank ends later than torch's timeout allows."""
    (tmp_path / "own.py").write_text(
        f"""import datetime, time, lightning, pgd, torch
module = pgd.PosteriorModule(pgd.load_prior("{darcy}/run"), "forward", steps=4, draws=2)
cases = pgd.ObservedCases(pgd.FieldDataset("{darcy}/test.h5"), "forward", observed=20, cases=5)
class Late(lightning.Callback):
    def on_predict_end(self, trainer, module):
        torch.distributed.group.WORLD.set_timeout(datetime.timedelta(seconds=0.2))
        time.sleep(trainer.global_rank)
trainer = lightning.Trainer(accelerator="cpu", devices=2, logger=False, callbacks=Late())
trainer.predict(module, pgd.case_loader(cases, 1))
print("scored", *module.scoreboard.names)"""
    )
    tasks = srun("own", env={"PYTHONPATH": f"{ROOT}{os.pathsep}{tmp_path}", "SLURM_NTASKS_PER_NODE": "2"})
    assert all("scored 0 1 2 3 4" in finish(task) for task in tasks)


def test_several_tasks_share_the_cells_of_a_comparison(darcy, tmp_path, srun):
    grid = {"data": str(darcy / "test.h5"), "prior": str(darcy / "run"), "cases": 1, "steps": [4, 5, 6]}
    (tmp_path / "grid.yaml").write_text(yaml.safe_dump(grid))
    first, second = map(finish, srun("pgd.compare", "--config", tmp_path / "grid.yaml", "--out", tmp_path / "out"))
    assert "[2/3]" in second and "[2/3]" not in first and "[3/3]" in first and "results:" not in second
    assert len((tmp_path / "out/results.csv").read_text().splitlines()) == 4


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGUSR1, 0)], ids=["term", "warning"])
def test_a_signal_to_one_rank_saves_and_stops_all(darcy, tmp_path, srun, number, status):
    (tmp_path / "scontrol").write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/asked\n')
    (tmp_path / "scontrol").chmod(0o755)
    options = ["--data", darcy / "train.h5", "--out", tmp_path / "run", *SMALL, "--checkpoint_seconds", 1, "--resume"]
    tasks = srun("pgd.train", *options, env={"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"})
    wait_for((tmp_path / "run/last.ckpt").exists, tasks[0])
    before = torch.load(tmp_path / "run/last.ckpt")["global_step"]
    tasks[1].send_signal(number)
    for task in tasks:
        finish(task, status)
    assert torch.load(tmp_path / "run/last.ckpt")["global_step"] > before and not list(tmp_path.rglob("hpc_*"))
    assert [path.read_text() for path in tmp_path.glob("asked")] == ["requeue 4242\n"] * (number == signal.SIGUSR1)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGUSR1, 0)], ids=["ctrl-c", "warning"])
def test_a_signal_to_the_loaders_workers_too_ends_with_a_checkpoint(
    darcy, tmp_path, monkeypatch, capsys, number, status
):
    (tmp_path / "scontrol").write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/asked\n')
    (tmp_path / "scontrol").chmod(0o755)
    array = {"SLURM_ARRAY_JOB_ID": "4242", "SLURM_ARRAY_TASK_ID": "7", "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    for key, value in (ONE_TASK | array).items():
        monkeypatch.setenv(key, value)
    before = signal.getsignal(signal.SIGINT)  # which is ignored in a background job
    step, others = PriorModule.training_step, set(multiprocessing.active_children())

    def signalled(module, *batch):
        if module.global_step == 2:
            (worker,) = set(multiprocessing.active_children()) - others
            os.kill(worker.pid, number)
            worker.join(0.3)
            assert worker.is_alive()
            signal.raise_signal(number)
        return step(module, *batch)

    monkeypatch.setattr(PriorModule, "training_step", signalled)
    with pytest.raises(SystemExit) as stop:
        train(darcy / "train.h5", tmp_path / "run", "--workers", 1, steps=50)
    assert stop.value.code == status and torch.load(tmp_path / "run/last.ckpt")["global_step"] == 3
    assert "--resume" in "".join(capsys.readouterr()) and signal.getsignal(signal.SIGINT) == before
    assert [path.read_text() for path in tmp_path.glob("asked")] == ["requeue 4242_7\n"] * (number == signal.SIGUSR1)


@pytest.mark.parametrize("kind", [ModalModule, ResidualModule])
def test_a_small_network_goes_on_after_ctrl_c(tmp_path, monkeypatch, kind):
    name, steps, step = kind.__name__.removesuffix("Module").lower(), [], kind.training_step
    np.savez(tmp_path / "d.npz", u=np.random.default_rng(0).normal(size=(40, 6, 6)).cumsum(1).cumsum(2))
    for other in budget.WEIGHTS:
        monkeypatch.setitem(budget.WEIGHTS, other, lambda *_, chosen=other == name: float(chosen))

    def interrupted(module, *batch):
        steps.append((module.global_step, module.seconds))
        if module.global_step == 2:
            signal.raise_signal(signal.SIGINT)
        return step(module, *batch)

    monkeypatch.setattr(kind, "training_step", interrupted)
    with pytest.raises(SystemExit, match="130"):
        train(tmp_path / "d.npz", tmp_path / "run", steps=6)
    prior = load_prior(train(tmp_path / "d.npz", tmp_path / "run", "--resume", steps=6))
    numbers, seconds = zip(*steps, strict=True)
    assert numbers == tuple(range(6)) and seconds == tuple(sorted(seconds)) and prior.training[name]["steps"] == 6


@pytest.mark.parametrize(
    ("variables", "ranks"),
    [
        ({"SLURM_PROCID": None, "SLURM_LOCALID": None}, 1),  # salloc
        ({"SLURM_STEP_ID": "4294967290"}, 1),  # salloc, with a shell on the node
        ({"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "40001"}, 1),  # srun --pty
        ({"SLURM_JOB_NAME": "bash"}, 1),
        ({"ENVIRONMENT": "BATCH"}, 1),
        ({"SLURM_JOB_NAME": "interactive", "SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4"}, 4),  # srun in salloc
    ],
)
def test_a_shell_inside_a_job_runs_alone(darcy, tmp_path, variables, ranks):
    given = {key: value for key, value in (ONE_TASK | {"SLURM_NTASKS": "4"} | variables).items() if value}
    with patch.dict(os.environ, given):
        assert slurm_tasks() == ranks
        if ranks == 1:
            assert predict(tmp_path, *on_darcy(darcy, "--cases", 1, "--draws", 2))["cases"] == 1


def test_the_job_script_asks_for_a_warning_and_can_go_on():
    script = (ROOT / "docs/how-to/cluster.md").read_text().partition("#!/bin/bash")[2].partition("```")[0]
    assert all(part in script for part in ("--signal=USR1@", "--requeue", "--resume"))


def test_a_resumed_training_continues_its_epochs_order(darcy, tmp_path, monkeypatch):
    seen, step = [], PriorModule.training_step

    def watched(module, batch, batch_index):
        seen.append(batch.sum().item())
        return step(module, batch, batch_index)

    monkeypatch.setattr(PriorModule, "training_step", watched)
    size = ["--optimiser.batch_size", 100]
    train(darcy / "train.h5", tmp_path / "whole", *size, steps=14)
    for steps in (4, 6, 14):
        train(darcy / "train.h5", tmp_path / "parts", *size, "--resume", steps=steps)
    assert seen[:14] == seen[14:] and len(set(seen)) == 14


@pytest.mark.parametrize("precision", ["bf16-true", "16-true", "64"])
def test_a_true_precision_changes_no_prediction_and_is_refused_in_training(darcy, tmp_path, precision):
    options = on_darcy(darcy, "--cases", 1, "--task", "inverse", "--draws", 2)
    cast, plain = predict(tmp_path / "a", *options, "--trainer.precision", precision), predict(tmp_path / "b", *options)
    assert cast["rel_l2/u"] == plain["rel_l2/u"]
    with pytest.raises(PgdError, match="bf16-mixed"):
        train(darcy / "train.h5", tmp_path / "run", "--trainer.precision", precision)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("options", "remedy"),
    [(["--trainer.strategy", "ddp_spawn"], "strategy ddp"), (["--trainer.limit_predict_batches", 1], "--cases")],
)
def test_trainer_options_that_cannot_work_are_refused_first(darcy, tmp_path, options, remedy):
    with pytest.raises(PgdError, match=remedy):
        predict(tmp_path / "out", *on_darcy(darcy, *options))
    assert not (tmp_path / "out").exists()


def test_recover_works_inside_a_users_predict_step(darcy):
    def recover():
        readings = {"x": [0.3, 0.6], "y": [0.5, 0.4], "u": [0.006, 0.008]}
        return pgd.recover(darcy / "run", readings, guidance="solver", steps=4, draws=2).samples["u"]

    class Own(lightning.LightningModule):
        def predict_step(self, batch):
            return recover()

    trainer = lightning.Trainer(accelerator="cpu", logger=False, precision="bf16-mixed")
    assert np.array_equal(trainer.predict(Own(), torch.utils.data.DataLoader([0]))[0], recover())
