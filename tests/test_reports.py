import csv
import io
import json
import re
from functools import cache

import numpy as np
import pytest
import yaml
from helpers import ROOT, predict, read, train, wandb_runs, words
from PIL import Image

import pgd.compare
from pgd import load_prior
from pgd.commands.prediction import prediction_parser
from pgd.commands.sampler import SETTING_NAMES
from pgd.inference.cases import Case, Readings
from pgd.inference.recovery import Recovery
from pgd.jobs.grid import expand, prediction_options
from pgd.reporting.comparison import Cell, write_comparison
from pgd.reporting.fields import field_panels
from pgd.reporting.figures import error_against_time, ess_curves
from pgd.reporting.prediction import wandb_galleries
from pgd.reporting.summary import Summary
from pgd.reporting.tracking import Tracker
from pgd.storage.presets import CONF, problem_names, read_yaml


def compare(darcy, folder, **grid):
    config = {
        "name": "trial",
        "data": str(darcy / "test.h5"),
        "prior": str(darcy / "run"),
        "cases": 2,
        "steps": 6,
        **grid,
    }
    (folder / "grid.yaml").write_text(yaml.safe_dump(config))
    pgd.compare.main(words("--config", folder / "grid.yaml", "--out", folder / "out"))
    return sorted((folder / "out/cells").iterdir())


def test_a_comparisons_wandb_runs(darcy, tmp_path, offline_wandb):
    cells = compare(darcy, tmp_path, sampler=["gem-pbs", "gaussian"], noise=0.1)
    runs = wandb_runs(tmp_path / "out")
    assert len(runs) == 3 and {run["run"].run_group for run in runs} == {"trial"}
    by_sampler = {run["config"].get("sampler"): run for run in runs}
    for cell, sampler in zip(cells, ("gem-pbs", "gaussian"), strict=True):
        run, metrics = by_sampler[sampler], json.loads((cell / "metrics.json").read_text())
        assert {"darcy", "forward", sampler} <= set(run["run"].tags)
        assert run["config"]["prior_sha256"] == load_prior(darcy / "run").sha256 and run["config"]["noise"] == 0.1
        assert not any(isinstance(value, dict) for key, value in run["config"].items() if key != "_wandb")
        assert run["summary"]["rel_l2/u"] == metrics["rel_l2/u"]
        assert ("ess" in run["history"][0]) == (sampler == "gem-pbs")
        assert list(run["folder"].glob("files/media/images/panels*"))
    assert by_sampler["gem-pbs"]["history"][-1].keys() == by_sampler["gaussian"]["history"][-1].keys()
    media = by_sampler[None]["folder"] / "files/media"
    assert len(json.loads(next(media.glob("table/results*")).read_text())["data"]) == 2
    assert list(media.glob("table/bars/*")) and len(list(media.glob("images/panels*"))) == 2
    assert list(media.glob("images/ess_curves*"))
    assert np.array_equal(*(read(cell / "predictions.h5", "observations/value") for cell in cells))


def test_wandb_gets_every_panel_at_one_size(tmp_path, offline_wandb):
    panels = {}
    for index in range(120):
        Image.new("RGB", (4 + index % 3, 6 - index % 2), (index, 0, 0)).save(png := io.BytesIO(), "png")
        panels[f"case {index}"] = png.getvalue()
    Tracker(tmp_path).log_once(tmp_path / "logged", lambda wandb, run: run.log(wandb_galleries(wandb, "all", panels)))
    (run,) = wandb_runs(tmp_path)
    assert run["history"][0]["all.captions"] + run["history"][0]["all_2.captions"] == list(panels)
    stored = [Image.open(path) for path in run["folder"].glob("files/media/images/*")]
    assert {image.size for image in stored} == {(6, 6)}
    assert sorted(image.getpixel((0, 0))[0] for image in stored) == list(range(120))


def test_a_comparison_goes_on_from_its_finished_cells(darcy, tmp_path):
    first, second = compare(darcy, tmp_path, sampler=["gem", "sosag"])
    written = (first / "predictions.h5").stat().st_mtime_ns
    (second / "metrics.json").unlink()
    compare(darcy, tmp_path, sampler=["gem", "sosag"])
    assert (first / "predictions.h5").stat().st_mtime_ns == written and (second / "metrics.json").exists()


def test_a_diverged_cell_is_reported_and_the_others_are_kept(darcy, tmp_path):
    compare(darcy, tmp_path, guidance="mse", coefficient_weight=[1e12, 1.0])
    assert "diverged" in (tmp_path / "out/report.html").read_text()
    assert len((tmp_path / "out/results.csv").read_text().splitlines()) == 2


@cache
def shipped(name, task):
    prior = load_prior(name)
    problem = prior.problem()
    field = problem.fields.index(problem.observed(task or problem.tasks[0])[0])
    return prior, problem, Case(0, "0", Readings(np.array([field]), np.full((1, 2), 0.5), np.ones(1), np.zeros(1)))


@pytest.mark.filterwarnings("ignore::pgd.PgdWarning")
@pytest.mark.parametrize("path", sorted((CONF / "compare").glob("*.yaml")), ids=lambda path: path.stem)
def test_each_preset_is_valid(path, monkeypatch):
    """Each cell's options parse, lie in their ranges and go together."""
    monkeypatch.syspath_prepend(ROOT / "examples")
    parser, seen = prediction_parser(), set()
    for cell in expand(read_yaml(path)):
        if new := {(key, str(value)) for key, value in cell.items()} - seen:
            parser.parse_object(prediction_options({**cell, "data": "cases.h5"}))
            seen |= new
        if cell["problem"] in problem_names():
            prior, problem, case = shipped(cell["problem"], cell.get("task"))
            options = {key: value for key, value in cell.items() if key in SETTING_NAMES}
            Recovery(prior, problem, cell.get("task", problem.tasks[0]), **options).choose(case)


def test_users_text_stays_text(tmp_path):
    first, second = np.random.default_rng(0).standard_normal((2, 30, 8, 8))
    np.savez(tmp_path / "data.npz", **{"<i>$\\k$": first, "=1+1": second})
    prior = train(tmp_path / "data.npz", tmp_path / "run")
    (tmp_path / "s.csv").write_text("case,x,y,field,value\n<b>x</b>,0,0,=1+1,1\n=2+2,0,1,=1+1,0.5\n")
    predict(tmp_path / "table", "--prior", prior, "--sensors", tmp_path / "s.csv", "--steps", 4)
    predict(tmp_path / "data", "--prior", prior, "--data", tmp_path / "data.npz", "--steps", 4, "--cases", 2)
    pages = "".join((tmp_path / name / "report.html").read_text() for name in ("table", "data"))
    assert "&lt;b&gt;x&lt;/b&gt;" in pages and "&lt;i&gt;" in pages and "<b>" not in pages and "<i>" not in pages
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)"', pages)} == {"data:"}
    assert [row[0] for row in csv.reader((tmp_path / "table/cases.csv").open())] == ["case", "<b>x</b>", "'=2+2"]
    assert (
        "'=1+1" in (tmp_path / "data/errors.csv").read_text() and "<b>" not in (tmp_path / "table/cases.md").read_text()
    )
    assert read(tmp_path / "table/predictions.h5", "case_name").tolist() == [b"<b>x</b>", b"=2+2"]


def scored(sampler, errors, fields=("u",)):
    config = dict(problem="darcy", task="forward", noise=0.0, sampler=sampler, particles=1, draws=1)
    metrics = {f"rel_l2/{name}": float(np.mean(errors)) for name in fields} | {"seconds_per_case": 1.0, "cases": 4}
    per_case = {f"rel_l2{kind}/{name}": errors for name in fields for kind in ("", "_draw")}
    return Summary(config | {"prior": "p", "prior_sha256": ""}, metrics, list(fields), list("abcd"), per_case, [], [])


@pytest.mark.parametrize(
    ("other", "verdict", "gap"),
    [
        ([0.11, 0.21, 0.31, 0.42], "on darcy forward: gem (25 %)", "1.25 ± 0.25"),
        ([0.14, 0.17, 0.35, 0.39], "No winner", "1.25 ± 1.9"),
    ],
)
def test_a_winner_must_lead_by_two_standard_errors_of_the_paired_difference(tmp_path, other, verdict, gap):
    cells = [Cell(scored("sosag", other), "", {}), Cell(scored("gem", [0.1, 0.2, 0.3, 0.4]), "", {})]
    write_comparison(tmp_path, "trial", cells, [], {})
    page = (tmp_path / "report.html").read_text()
    assert verdict in page and gap in page


def test_the_headline_keeps_small_errors_and_every_field():
    assert "0.00579 % in u and 0.00579 % in v" in scored("gem", [5.79e-5] * 4, ("Du", "Dv", "u", "v")).trust()


def test_a_sampler_keeps_its_colour_and_a_short_axis_has_labels_among_its_points():
    timing = error_against_time({"gem": [(1.0, 0.169, 0.001)], "sosag-pbs": [(2.0, 0.179, 0.001)]}).axes[0]
    curve = ess_curves({"sosag-pbs steps=4": [1.0, 0.5]}).axes[0].lines[0]
    first, second = (bars.lines[0].get_color() for bars in timing.containers)
    assert first != second == curve.get_color()
    assert sum(16.9 <= tick <= 17.9 for tick in timing.get_yticks()) >= 2


def test_a_single_draw_has_no_panel_of_its_spread(darcy):
    result = pgd.recover(darcy / "run", {"x": 0.5, "y": 0.5, "u": 0.008}, sampler="gaussian", draws=1)
    titles = [axes.get_title() for axes in field_panels(result, "u").axes if axes.get_title()]
    assert titles == ["u: recovered", "u: 1 reading"]
