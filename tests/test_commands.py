import signal
import warnings

import numpy as np
import pytest
from helpers import SMALL, finish, generate, on_darcy, predict, start, words

import pgd.compare
import pgd.predict
import pgd.train
from pgd.commands import cli

pytestmark = pytest.mark.usefixtures("blank_panels")


@pytest.fixture
def refusal(capsys, tmp_path, monkeypatch):
    """Runs a command that must fail as a user's mistake, and gives its message."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)

    def run(command, *options):
        with pytest.raises(SystemExit) as stop:
            cli.run(lambda: command.main(words(*options)))
        message = capsys.readouterr().err.splitlines()[-1]
        assert stop.value.code == 2 and message.startswith("error: ") and len(message) < 450
        return message

    return run


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--stpes", 3], "--stpes"),
        (["--sampler", "gemm"], "gemm"),
        (["--steps", 0], "--steps"),
        (["--noise", -1], "--noise"),
        (["--observed", 257], "--observed"),
        (["--cases", 9], "--cases"),
        (["--sampler", "sosag", "--weighting", "tds"], "density"),
        (["--sampler", "gem", "--particles", 4], "--particles"),
        (["--draws", 100_000, "--sampler", "gem-pbs", "--particles", 100_000], "memory"),
        (["--data", "absent.h5"], "absent.h5 does not exist"),
        (["--prior", "absent"], "absent does not exist"),
        (["--config", "absent.yaml"], "absent.yaml"),
        (["--prior", "darcy"], "grid is 128 x 128"),
        (["--prior", "ns"], "fields are w0, w"),
        (["--problem", "absent.Problem"], "Cannot import"),
        (["--trainer.strategy", "nonsense"], "--trainer"),
    ],
)
def test_mistakes_in_predict(darcy, refusal, tmp_path, options, cause):
    assert cause in refusal(pgd.predict, *on_darcy(darcy, *options))
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(("option", "source"), [("--data", "test.h5"), ("--prior", "run/prior.safetensors")])
def test_truncated_files(darcy, refusal, tmp_path, option, source):
    (tmp_path / "cut").write_bytes((darcy / source).read_bytes()[:-500])
    assert "cut is truncated" in refusal(pgd.predict, *on_darcy(darcy, option, "cut"))


def test_training_data_without_enough_whole_cases(refusal):
    u = np.random.default_rng(0).standard_normal((5, 8, 8))
    u[1:3] = np.nan
    np.savez("data.npz", u=u)
    assert "skipped 2 cases for missing values (case 1, 2)" in refusal(
        pgd.train, "--data", "data.npz", "--minutes", 0.01
    )


def test_a_prior_of_another_problem(darcy, refusal, tmp_path):
    data = generate("poisson", tmp_path / "poisson.h5", 1, 16)
    assert "prior of darcy" in refusal(pgd.predict, *on_darcy(darcy, "--data", data))


def test_results_are_replaced_only_on_request(darcy, refusal, tmp_path):
    first = predict(tmp_path / "out", *on_darcy(darcy, "--cases", 1))
    assert "--overwrite" in refusal(pgd.predict, *on_darcy(darcy, "--cases", 1, "--out", "out"))
    assert "cases was 1" in refusal(pgd.predict, *on_darcy(darcy, "--cases", 2, "--out", "out", "--resume"))
    assert predict(tmp_path / "out", *on_darcy(darcy, "--cases", 1, "--resume")) == first
    assert predict(tmp_path / "out", *on_darcy(darcy, "--cases", 2, "--overwrite"))["cases"] == 2


def test_a_failed_run_blocks_nothing_and_destroys_nothing(darcy, refusal, tmp_path):
    diverging = on_darcy(darcy, "--cases", 1, "--guidance", "mse", "--coefficient_weight", 1e12, "--out", "out")
    assert "diverged" in refusal(pgd.predict, *diverging)
    predict(tmp_path / "out", *on_darcy(darcy, "--cases", 1))
    files = [tmp_path / "out" / name for name in ("predictions.h5", "metrics.json", "config.yaml", "report.html")]
    before = [file.read_bytes() for file in files]
    assert "diverged" in refusal(pgd.predict, *diverging, "--overwrite")
    assert [file.read_bytes() for file in files] == before


def test_a_bad_cell_stops_a_comparison_before_any_work(darcy, refusal, tmp_path):
    (tmp_path / "grid.yaml").write_text(f"data: {darcy}/test.h5\nprior: {darcy}/run\nsampler: [gem, gme]\n")
    assert "Cell 2" in refusal(pgd.compare, "--config", "grid.yaml")
    assert not (tmp_path / "runs").exists()


def test_the_bare_commands_chain_and_print_no_framework_warnings(tmp_path):
    generate("rd2", tmp_path / "data/rd2_train.h5", 40, 16)
    generate("rd2", tmp_path / "data/rd2_test.h5", 2, 16, seed=2)
    offline = {"WANDB_MODE": "offline"}
    output = finish(start("pgd.train", "--minutes", 0.01, *SMALL, cwd=tmp_path, env=offline))
    output += finish(start("pgd.predict", cwd=tmp_path, env=offline))
    assert output.count("prior: runs/train/rd2/prior.safetensors") == 2 and "wandb sync" in output
    assert "Warning" not in output and "GPU" not in output and (tmp_path / "runs/predict/rd2/report.html").exists()
