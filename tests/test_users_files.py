"""No command loses a file that it did not write, or goes on with an input that has changed."""

import gc
import os
import random
import shutil
from contextlib import suppress

import h5py
import numpy as np
import pytest
import yaml
from helpers import ROOT, SMALL, generate, on_darcy, predict, train, words
from snapshots import small_network, write_snapshot

import data_gen.__main__
import pgd.compare
import pgd.convert
import pgd.place
import pgd.predict
import pgd.train
from pgd import PgdError
from pgd.commands import cli
from pgd.jobs.folder import named_files
from pgd.jobs.prediction import Prediction
from pgd.storage import record

pytestmark = [pytest.mark.usefixtures("blank_panels"), pytest.mark.filterwarnings("ignore::pgd.PgdWarning")]
TABLE = "case,x,y,a\np,0.2,0.2,3\np,0.6,0.5,12\nq,0.3,0.7,12\nq,0.8,0.1,3\n"
QUICK = ["--sampler", "gaussian", "--draws", 2]
OTHERS = "notes.txt parts/mine.npz parts/0000042.npz panels/7.png wandb/debug.log wandb/offline-run-1/run.wandb .lock"
OTHERS += " .config.yaml.tmp cells/001-mine/notes.txt cells/a.txt gaussian/notes.txt .cases.h5.lock lightning/a.ckpt"
PASSING = "unfinished.yaml parts/0000000.npz cases.h5.partial cases.h5.progress"


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


def command(name, darcy, scratch):
    """The content of an input, and a function that runs the command on its path, into a folder."""
    prior, grid = ["--prior", darcy / "run"], {"prior": str(darcy / "run"), "data": str(darcy / "test.h5"), "cases": 1}
    main, content, options = {
        "predict": (pgd.predict, TABLE, [*prior, *QUICK, "--cases", 1, "--beside", "interpolate", "--sensors"]),
        "train": (pgd.train, darcy / "test.h5", [*SMALL, "--trainer.max_steps", 1, "--data"]),
        "place": (pgd.place, "x,y\n0.2,0.2\n0.5,0.5\n0.7,0.3\n", [*prior, "--count", 1, "--candidates"]),
        "compare": (pgd.compare, yaml.safe_dump(grid | {"sampler": "interpolate"}), ["--config"]),
        "convert": (pgd.convert, write_snapshot(scratch / "n.pkl", small_network()), ["--problem", "ns-bounded"]),
        "data_gen": (data_gen.__main__, "seed: 1\n", ["poisson", "--samples", 1, "--resolution", 8, "--config"]),
    }[name]

    def run(source, out, *flags):
        main.main(words(*options, source, "--out", out / "cases.h5" if name == "data_gen" else out, *flags))

    return content.encode() if isinstance(content, str) else content.read_bytes(), run


@pytest.mark.parametrize("name", ["predict", "train", "place", "compare", "convert", "data_gen"])
def test_no_command_changes_a_file_that_it_did_not_write(darcy, tmp_path, monkeypatch, name):
    monkeypatch.setattr("pgd.reporting.comparison.to_bytes", lambda figure: b"")
    content, run = command(name, darcy, tmp_path)
    source, rng = put(tmp_path / f"input.{'h5' if name == 'train' else 'csv'}", content), random.Random(name)
    run(source, tmp_path / "clean")
    written = sorted(key for key in contents(tmp_path / "clean") if not key.endswith(record.RECORD))

    def scattered(label, names):
        for key in names:
            put(tmp_path / label / key, rng.randbytes(rng.randrange(40)))
        return tmp_path / label, contents(tmp_path / label)

    for trial, key in enumerate(written):  # each refusal comes before any work
        out, before = scattered(f"taken{trial}", [key, *rng.sample(OTHERS.split() + PASSING.split(), 3)])
        with pytest.raises(PgdError, match="--overwrite|HDF5"):
            run(source, out, *rng.choice([[], ["--resume"] * (name not in ("place", "convert"))]))
        assert contents(out) == before

    out, before = scattered("passing", rng.sample(PASSING.split(), 3))
    with suppress(PgdError):
        run(source, out)
    assert contents(out).items() >= before.items()

    out, before = scattered("mixed", OTHERS.split())
    run(source, out)
    scattered("mixed", rng.sample(written, (len(written) + 1) // 2))
    run(source, out, "--overwrite")
    assert contents(out).items() >= before.items() and set(contents(out)) >= set(written)

    key = {"predict": "cases.csv", "place": "sensors.csv", "train": "last.ckpt"}.get(name, written[-1])
    inside = put(tmp_path / "inside" / key, content)
    (link := source.with_stem("link")).symlink_to(inside)
    with pytest.raises(PgdError, match="is an input|--config file"):
        run(link, tmp_path / "inside", "--overwrite")
    assert contents(tmp_path / "inside") == {key: content}


def test_a_new_run_clears_pgds_own_files_and_leaves_the_users_among_them(darcy, tmp_path, offline_wandb):
    log = put(tmp_path / "wandb/debug.log", b"mine")
    predict(tmp_path, *on_darcy(darcy, *QUICK, "--cases", 3))
    edited, table = put(tmp_path / "errors.md", b"my remarks"), put(tmp_path / "s.csv", TABLE.encode())
    with pytest.raises(PgdError, match="errors.md.*edited"):
        predict(tmp_path, *on_darcy(darcy, *QUICK, "--cases", 3, "--resume"))
    predict(tmp_path, "--prior", darcy / "run", "--sensors", table, *QUICK, "--overwrite")
    assert (log.read_bytes(), edited.read_bytes()) == (b"mine", b"my remarks") and not (
        tmp_path / "errors.csv"
    ).exists()
    assert len(list(tmp_path.glob("panels/*"))) == 2 and len(list(tmp_path.glob("wandb/offline-run-*"))) == 1


@pytest.fixture
def interrupted(darcy, tmp_path, monkeypatch):
    """The options of a prediction that stopped with all its cases in `out/parts`."""
    options = ["--prior", shutil.copy(darcy / "run/prior.safetensors", tmp_path), *QUICK]
    options += ["--sensors", put(tmp_path / "s.csv", TABLE.encode())]
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Prediction, "_gather", lambda *_: 1 / 0)
        predict(tmp_path / "out", *options)
    return options


def test_a_prediction_goes_on_only_with_the_same_inputs(darcy, tmp_path, interrupted):
    put(tmp_path / "s.csv", TABLE.replace("0.2,3", "0.3,3").encode())
    with pytest.raises(PgdError, match="s.csv changed"):
        predict(tmp_path / "out", *interrupted, "--resume")
    put(tmp_path / "s.csv", TABLE.encode())
    shutil.copy(darcy / "run/untrained.safetensors", tmp_path / "prior.safetensors")
    with pytest.raises(PgdError, match="prior.safetensors changed"):
        predict(tmp_path / "out", *interrupted, "--resume")


def test_every_file_behind_a_folder_or_a_pattern_is_an_input(tmp_path):
    files = [put(tmp_path / name, b"") for name in ("images/a.nc", "images/b.nc", "runs/0.xdmf", "runs/0.h5")]
    config = {"sensors": [str(tmp_path / "images")], "data": [str(tmp_path / "runs/*.xdmf")]}
    assert list(named_files(config).values()) == files


def test_files_for_paraview_and_points_spare_the_users_too(tmp_path):
    rng = np.random.default_rng(0)
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]])
    np.savez(
        tmp_path / "d.npz",
        points=points,
        cells=[[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
        a=rng.normal(size=(20, 5)),
    )
    table = put(tmp_path / "s.csv", TABLE.replace(",12", ",1").encode())
    options = [
        "--prior",
        train(tmp_path / "d.npz", tmp_path / "run", steps=1),
        "--sensors",
        table,
        "--at",
        table,
        *QUICK,
    ]
    mine = put(tmp_path / "out/vtu/mine.vtu", b"mine")
    predict(tmp_path / "out", *options)
    written = [key for key in contents(tmp_path / "out") if key.endswith((".vtu", ".pvd", "points.csv"))]
    assert mine.read_bytes() == b"mine" and len(written) == 5
    for key in set(written) - {"vtu/mine.vtu"}:
        put(tmp_path / f"taken/{key}/{key}", b"mine")
        with pytest.raises(PgdError, match="did not write"):
            predict(tmp_path / "taken" / key, *options)
        assert contents(tmp_path / "taken" / key) == {key: b"mine"}


@pytest.mark.parametrize("kept", [0, 300, -30])
def test_a_truncated_part_is_done_again(tmp_path, interrupted, kept):
    part = tmp_path / "out/parts/0000001.npz"
    part.write_bytes(part.read_bytes()[:kept])
    resumed, whole = predict(tmp_path / "out", *interrupted, "--resume"), predict(tmp_path / "whole", *interrupted)
    assert all(resumed[key] == whole[key] for key in whole if "seconds" not in key)


@pytest.mark.parametrize("hashed", [2**28, 0], ids=["small", "large"])
def test_training_and_comparisons_refuse_changed_data(darcy, tmp_path, monkeypatch, hashed):
    monkeypatch.setattr(record, "HASHED_BYTES", hashed)
    data = generate("darcy", tmp_path / "d.h5", 6, 16, seed=5)
    os.utime(data, (0, 0))
    grid = {"data": str(data), "prior": str(darcy / "run"), "cases": 1, "sampler": "interpolate"}
    comparison = words("--config", put(tmp_path / "grid.yaml", yaml.safe_dump(grid).encode()), "--out", tmp_path / "c")
    pgd.compare.main(comparison)
    train(data, tmp_path / "run", steps=1)
    gc.collect()  # closes the file
    with h5py.File(data, "r+") as file:
        file["u"][3, 4, 4] *= 1.001
    for again in (lambda: pgd.compare.main(comparison), lambda: train(data, tmp_path / "run", "--resume", steps=2)):
        with pytest.raises(PgdError, match="d.h5 changed"):
            again()


def test_resuming_a_finished_run_changes_nothing(darcy, tmp_path):
    def run(*options):
        train(darcy / "train.h5", tmp_path / "run", "--resume", *options, steps=2)
        predict(tmp_path / "out", *on_darcy(darcy, *QUICK, "--cases", 1, "--resume"))
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}

    assert run() == run() == run("--minutes", 20)


@pytest.mark.parametrize("version", ["1", "2"])
def test_a_released_versions_folder_is_known_by_its_files(tmp_path, monkeypatch, version):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/formats" / version, tmp_path / version))
    out = tmp_path / version / "predict"
    mine, before = put(out / "parts/mine.npz", b"mine"), (out / "predictions.h5").read_bytes()
    predict(out, "--config", out / "config.yaml", "--resume")
    assert (out / "predictions.h5").read_bytes() == before and (out / "report.html").exists()
    predict(out, "--config", out / "config.yaml", "--overwrite")
    assert mine.exists() and (out / "predictions.h5").read_bytes() != before
    copy = put(tmp_path / "copy/config.yaml", (out / "config.yaml").read_bytes())
    with pytest.raises(PgdError, match="is an input"):
        predict(copy.parent, "--config", copy, "--resume")


def test_a_command_that_cannot_resume_does_not_advise_it(capsys):
    for resumable in (True, False):
        with pytest.raises(SystemExit):
            cli.stop(2, resumable=resumable)
        assert ("--resume" in capsys.readouterr().err) == resumable
