"""Every prediction goes through Lightning's loop, whatever its cases' methods."""

import json
import signal
from collections import Counter

import cftime
import lightning
import numpy as np
import pytest
import torch
import torchmetrics
import yaml
from helpers import generate, on_darcy, predict, read, train, wandb_runs

import pgd
import pgd.predict
from pgd.inference.recovery import Recovery
from pgd.jobs.grid import expand
from pgd.modules.loop import predict_cases
from pgd.numerics.precision import full_precision
from pgd.outputs.predictions import CaseWriter
from pgd.pdes.rd2 import GrayScott

pytestmark = pytest.mark.usefixtures("blank_panels")


def test_the_bare_command_shows_the_papers_sampler_beside_auto(tmp_path, monkeypatch, offline_wandb, capsys):
    monkeypatch.chdir(tmp_path)
    train(generate("rd2", tmp_path / "data/rd2_train.h5", 40, 12), tmp_path / "runs/train/rd2")
    generate("rd2", tmp_path / "data/rd2_test.h5", 2, 12, seed=2)
    calls = Counter()

    def watch(kind, name):
        method = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *given: calls.update([kind]) or method(*given))

    watch(pgd.PosteriorModule, "predict_step")
    watch(pgd.RelativeL2, "update")
    watch(pgd.EffectiveSampleSize, "update")
    residual = GrayScott.residual
    monkeypatch.setattr(
        GrayScott, "residual", lambda *given: calls.update({"steered": given[1]["u"].requires_grad}) or residual(*given)
    )
    pgd.predict.main([])
    assert calls["steered"]
    page = (tmp_path / "runs/predict/rd2/report.html").read_text()
    assert page.index("side by side") < page.index("Effective sample size") < page.index('class="tiles')
    assert calls[pgd.PosteriorModule] == 2 and calls[pgd.EffectiveSampleSize] == 4 and calls[pgd.RelativeL2] > 4

    out = tmp_path / "runs/predict/rd2"
    runs = {run["config"]["sampler"]: run for run in wandb_runs(out)}
    assert (
        set(runs) == {"auto", "sosag-pbs"} and runs["auto"]["run"].run_group == runs["sosag-pbs"]["run"].run_group != ""
    )
    assert runs["sosag-pbs"]["config"]["particles"] == 4 and all("error" in run["history"][-1] for run in runs.values())
    assert np.ptp([row["ess"] for row in runs["sosag-pbs"]["history"] if "ess" in row]) > 0.05
    assert np.array_equal(
        *(read(folder / "predictions.h5", "observations/value") for folder in (out, out / "sosag-pbs"))
    )
    for text in (capsys.readouterr().out, (out / "report.html").read_text()):
        assert "side by side" in text and "pbs collapse" not in text


def test_weights_that_collapse_are_explained(darcy, tmp_path, capsys):
    predict(tmp_path, *on_darcy(darcy, "--sampler", "gem-pbs", "--tempering", 1e4, "--sigma_min", 0.4, "--cases", 1))
    assert all(
        "gem-pbs collapse:" in text for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text())
    )


def test_beside_in_a_comparisons_file_adds_cells_with_their_own_presets():
    cells = expand({"problem": "darcy", "steps": [4, 8], "beside": "gem,gaussian"})
    assert [(cell.get("sampler"), cell.get("steps")) for cell in cells] == [
        (None, 4),
        ("gem", None),
        ("gaussian", None),
        (None, 8),
    ]


def test_cases_may_differ_in_method_draws_and_steps(darcy, tmp_path, monkeypatch, capsys):
    class ByCase(Recovery):
        def of(self, case):
            options = {"sampler": "gem-pbs", "steps": 5, "draws": 3} if case.index else {"direct": True, "draws": 2}
            return Recovery(self.prior, self.problem, self.task, **options)

        def choose(self, case):
            return self.of(case).choose(case)

        def __call__(self, cases):
            return [result for case in cases for result in self.of(case)([case])]

    monkeypatch.setattr("pgd.jobs.prediction.Recovery", ByCase)
    predict(tmp_path, "--data", darcy / "test.h5", "--prior", darcy / "run", "--cases", 3)
    samples, ess, methods = (read(tmp_path / "predictions.h5", name) for name in ("samples/u", "ess", "method"))
    assert np.isnan(samples).any((2, 3)).tolist() == [[False, False, True], [False] * 3, [False] * 3]
    assert ess.shape == (3, 3, 5) and np.isfinite(ess[0]).sum() == 2 and methods.tolist() == [b"direct", b"smc", b"smc"]
    summary, printed = json.loads((tmp_path / "summary.json").read_text()), capsys.readouterr().out
    assert summary["ess_curve"] == pytest.approx(ess[1:].mean((0, 1)))
    assert [(method["method"], method["cases"]) for method in summary["methods"]] == [("smc", 2), ("direct", 1)]
    assert all(method["reason"] and method["reason"] in printed for method in summary["methods"])
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["draws"] is None


def test_a_part_keeps_its_time_and_leaves_out_the_runs_domain(darcy, tmp_path, capfd, recwarn):
    prior, dataset = pgd.load_prior(darcy / "run"), pgd.FieldDataset(darcy / "test.h5")
    case, truth = pgd.ObservedCases(dataset, "forward", 20)[0]
    capfd.readouterr()
    plain, scored = predict_cases(Recovery(prior, dataset.problem, "forward", steps=3), [case, (case, truth)])
    assert capfd.readouterr() == ("", "") and not recwarn and plain.truth is None
    scored.time, writer = cftime.datetime(2001, 2, 30, 6, calendar="360_day"), CaseWriter(tmp_path, prior.grid)
    writer.write([scored])
    stored = writer.read(0)
    assert (stored.time, stored.settings, stored.grid) == (scored.time, scored.settings, prior.grid)
    assert np.array_equal(stored.truth["u"], truth["u"]) and "periodic" not in str(
        np.load(writer.path(0))["description"]
    )


def test_the_scores_are_a_collection_that_each_prediction_starts_anew(darcy):
    module = pgd.PosteriorModule(pgd.load_prior(darcy / "run"), "forward", steps=3, draws=2)
    cases = pgd.ObservedCases(pgd.FieldDataset(darcy / "test.h5"), "forward", 20, cases=2)
    for _ in range(2):
        lightning.Trainer(accelerator="cpu", logger=False).predict(module, pgd.case_loader(cases))
    board = module.scoreboard
    assert isinstance(board, torchmetrics.MetricCollection) and isinstance(board["rel_l2/u"], pgd.RelativeL2)
    assert board["rel_l2/u"].count == 2
    assert board.compute()["stderr/rel_l2/u"] == pytest.approx(np.ptp(board.per_case["rel_l2/u"]) / 2)


def test_ctrl_c_comes_through_the_loop(darcy, tmp_path, monkeypatch):
    monkeypatch.setattr(Recovery, "__call__", lambda *_: signal.default_int_handler(signal.SIGINT, None))
    before = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        predict(tmp_path, *on_darcy(darcy))
    assert signal.getsignal(signal.SIGINT) == before


def test_full_precision_also_holds_for_cudnn_and_is_undone():
    cudnn = torch.backends.cudnn
    with full_precision():
        assert cudnn.conv.fp32_precision == "ieee" and not cudnn.allow_tf32
    assert cudnn.conv.fp32_precision == "tf32" and cudnn.allow_tf32
