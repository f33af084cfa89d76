"""The real W&B client, in a home of its own, against small servers on loopback."""

import gzip
import json
import shutil
import socket
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import yaml
from helpers import finish, on_darcy, predict, start, train, wandb_runs, words

import pgd.compare
import pgd.predict
from pgd.reporting.tracking import Tracker
from pgd.storage.presets import CONF, read_yaml

KEY = "a" * 40


@contextmanager
def server(accepts, stalls="nothing"):
    """Its address, and the requests that it has had."""
    seen, closing = [], threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            body = gzip.decompress(body) if body.startswith(b"\x1f\x8b") else body
            seen.append((self.path, body.decode(errors="replace")))
            if stalls in self.path:
                closing.wait(3)
            entity = {"id": "e", "name": "team"}
            bucket = {
                "id": "r",
                "name": "r",
                "displayName": "r",
                "project": {"id": "p", "name": "pgd", "entity": entity},
            }
            data = {"viewer": {"id": "v", "entity": "team", "username": "someone", "flags": "{}"}}
            data = {"upsertBucket": {"bucket": bucket, "inserted": True}} if b"upsertBucket" in body else data
            data = (
                {"createRunFiles": {"runID": "r", "uploadHeaders": [], "files": []}}
                if b"createRunFiles" in body
                else data
            )
            reply = json.dumps({"data": data} if accepts else {"errors": [{"message": "not allowed"}]}).encode()
            self.send_response(200 if accepts else 401)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(reply)))
            self.end_headers()
            self.wfile.write(reply)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{running.server_port}", seen
        closing.set()
        running.shutdown()


@pytest.fixture
def logged_in(darcy, tmp_path, monkeypatch):
    """Predicts as a user who has run `wandb login --host`, with W&B's files in places of their own."""
    monkeypatch.delenv("WANDB_MODE")

    def run(host, setting="", module="pgd.predict", options=None):
        (tmp_path / "config").mkdir()
        (tmp_path / "config/settings").write_text(f"[default]\nbase_url = http://{host}\n{setting}\n")
        (tmp_path / "keys").write_text(f"machine {host}\n  login user\n  password {KEY}\n")
        env = {"HOME": str(tmp_path), "NETRC": str(tmp_path / "keys"), "WANDB_CONFIG_DIR": str(tmp_path / "config")}
        options = options or on_darcy(darcy, "--cases", 1, "--draws", 2)
        return finish(start(module, *options, "--out", "out", cwd=tmp_path, env=env))

    return run


def test_a_login_is_found_and_the_run_arrives(logged_in, tmp_path):
    with server(accepts=True) as (host, seen):
        output = logged_in(host)
    assert "warning" not in output and not list(tmp_path.glob("out/wandb/offline-run-*"))
    assert any("file_stream" in path and "rel_l2/u" in body for path, body in seen)


@pytest.mark.parametrize("mode", ["offline", "disabled"])
def test_wandbs_own_mode_holds_for_a_user_who_is_logged_in(logged_in, tmp_path, mode):
    with server(accepts=True) as (host, seen):
        logged_in(host, f"mode = {mode}")
    assert not seen and len(list(tmp_path.glob("out/wandb/*run-*"))) == (mode == "offline")


def test_a_refused_run_goes_offline_with_one_warning(logged_in, tmp_path):
    with server(accepts=False) as (host, seen):
        output = logged_in(host)
    assert seen and output.count("warning:") == 1 and "ERROR" not in output and "wandb sync" in output
    assert "rel_l2/u" in wandb_runs(tmp_path / "out")[0]["summary"] and not list(tmp_path.glob("out/wandb/run-*"))


def test_a_comparison_waits_only_once_for_a_server_that_is_down(logged_in, darcy, tmp_path):
    grid = {
        "data": str(darcy / "test.h5"),
        "prior": str(darcy / "run"),
        "cases": 1,
        "sampler": ["gaussian", "interpolate"],
    }
    (tmp_path / "grid.yaml").write_text(yaml.safe_dump(grid))
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        output = logged_in(
            f"127.0.0.1:{closed.getsockname()[1]}", module="pgd.compare", options=["--config", "grid.yaml"]
        )
    assert output.count("kept offline") == 1 and len(wandb_runs(tmp_path / "out")) == 3


def test_an_offline_comparison_needs_nothing_outside_its_folder(darcy, tmp_path, offline_wandb):
    grid = {"data": str(darcy / "test.h5"), "prior": str(darcy / "run"), "cases": 1, "sampler": "gaussian"}
    (tmp_path / "grid.yaml").write_text(yaml.safe_dump(grid))
    pgd.compare.main(words("--config", tmp_path / "grid.yaml", "--out", tmp_path / "out"))
    wandb_runs(tmp_path / "out")
    shutil.move(tmp_path / "out", tmp_path / "copy")
    (summary,) = (run for run in wandb_runs(tmp_path / "copy") if run["run"].job_type == "summary")
    paths = [value for key, value in summary["history"][-1].items() if key.endswith(".path")]
    assert (
        not summary["artifacts"]
        and len(paths) == 2
        and all((summary["folder"] / "files" / path).is_file() for path in paths)
    )


def test_a_failed_training_shows_as_failed(darcy, tmp_path, offline_wandb):
    with pytest.raises(pgd.PgdError, match="learning_rate"):
        train(
            darcy / "train.h5", tmp_path, "--optimiser.learning_rate", 1e12, "--trainer.log_every_n_steps", 1, steps=50
        )
    assert wandb_runs(tmp_path)[0]["exits"] == [1]


def test_an_upload_that_timed_out_is_not_marked_as_logged(tmp_path, monkeypatch):
    import wandb

    with server(accepts=True, stalls="file_stream") as (host, _):
        settings = {"MODE": "online", "BASE_URL": f"http://{host}", "API_KEY": KEY, "FINISH_TIMEOUT": "0.5"}
        for key, value in settings.items():
            monkeypatch.setenv(f"WANDB_{key}", value)
        monkeypatch.setenv("NETRC", str(tmp_path / "keys"))
        try:
            with pytest.warns(pgd.PgdWarning, match="Timed out"):
                Tracker(tmp_path).log_once(tmp_path / "logged", lambda _, run: run.log({"error": 1}))
        finally:
            wandb.teardown()
    assert not (tmp_path / "logged").exists()


def test_wandbs_variables_name_and_place_the_runs(darcy, tmp_path, offline_wandb, monkeypatch, blank_panels):
    for key, value in {"RUN_ID": "mine", "NAME": "trial", "DIR": str(tmp_path), "TAGS": "tag"}.items():
        monkeypatch.setenv(f"WANDB_{key}", value)
    predict(tmp_path / "out", *on_darcy(darcy, "--cases", 1, "--beside", "gaussian"))
    runs = {run["run"].display_name: run["run"] for run in wandb_runs(tmp_path)}
    assert runs["trial"].run_id == "mine" and runs["trial gaussian"].run_id.startswith("mine-")
    assert {"tag", "forward"} <= set(runs["trial"].tags) and not list(tmp_path.glob("out/wandb/*run-*"))
    monkeypatch.setenv("WANDB_DIR", str(tmp_path / "out"))
    train(darcy / "train.h5", tmp_path / "run")
    assert [(run["run"].run_id, run["run"].display_name) for run in wandb_runs(tmp_path / "out")] == [("mine", "trial")]


def test_curves_have_their_own_axes_and_a_resumed_training_goes_on_along_them(darcy, tmp_path, offline_wandb):
    train(darcy / "train.h5", tmp_path / "run", steps=20)
    runs = wandb_runs(train(darcy / "train.h5", tmp_path / "run", "--resume", steps=40))
    rows = [row for run in runs for row in run["history"] if "train/loss" in row]
    assert [row["step"] for row in rows] == [row["_step"] for row in rows] == [9, 19, 29, 39]
    assert runs[0]["run"].run_id == runs[1]["run"].run_id and runs[1]["run"].resume and runs[1]["exits"] == [0]
    assert runs[1]["axes"]["train/loss"] == runs[1]["axes"]["val/loss"] == "step"
    predict(tmp_path / "out", *on_darcy(darcy, "--sampler", "gem-pbs", "--cases", 1))
    (run,) = wandb_runs(tmp_path / "out")
    assert (run["axes"]["ess"], run["axes"]["error"]) == ("sampling_step", "result")


def test_each_trial_of_the_shipped_sweep_has_one_run_and_its_own_folder(
    darcy, tmp_path, offline_wandb, monkeypatch, blank_panels
):
    sweep = read_yaml(CONF / "sweep/paper.yaml")
    options = {key: entry.get("value", entry.get("min")) for key, entry in sweep["parameters"].items()}
    options |= {"data": darcy / "test.h5", "prior": darcy / "run", "cases": 1, "steps": 6, "beside": "gaussian"}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    for trial in ("first", "second"):
        monkeypatch.setenv("WANDB_RUN_ID", trial)
        pgd.predict.main([f"--{key}={value}" for key, value in options.items()])
        folder = tmp_path / "runs/sweeps/sweep" / trial
        (run,) = wandb_runs(folder)
        own = json.loads((folder / "metrics.json").read_text())
        assert run["run"].run_id == trial and run["summary"]["rel_l2/u"] == own["rel_l2/u"]
        assert sweep["metric"]["name"] in run["history"][-1]
