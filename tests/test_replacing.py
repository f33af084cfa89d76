"""A new run replaces all of an earlier one's results, or none."""

import errno
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, predict

from pgd.geostat.time.clock import Clock

pytestmark = [pytest.mark.usefixtures("blank_panels"), pytest.mark.filterwarnings("ignore::pgd.PgdWarning")]
FORMATS = ROOT / "tests/formats"


def results(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and "parts" not in path.parts)
    return {path: path.read_bytes() for path in files if path.name not in (".pgd-record", "unfinished.yaml")}


@pytest.fixture
def earlier(tmp_path):
    """The options of a finished run in `out`, whose readings have since changed."""
    table = tmp_path / "s.csv"
    table.write_text("x,y,u\n0.2,0.3,0.006\n0.6,0.5,0.01\n")
    options = ["--prior", FORMATS / "1/train", "--sensors", table, "--sampler", "gaussian"]
    predict(tmp_path / "out", *options, "--beside", "interpolate")
    table.write_text("x,y,u\n0.2,0.3,0.004\n0.6,0.5,0.008\n")
    return options


def test_a_full_disk_leaves_the_earlier_results_and_the_advice_works(tmp_path, earlier, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    out, again = tmp_path / "out", [*earlier, "--beside", "interpolate", "--overwrite"]
    before = results(out)
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr("pgd.reporting.page.Page.save", full)  # the last file of all
        predict(out, *again)
    assert results(out) == before
    predict(out, *again, "--resume")
    after = results(out)
    assert set(after) == set(before) and all(after[path] != before[path] for path in after if path.suffix == ".h5")
    assert "side by side" in (out / "report.html").read_text()


def test_overwriting_removes_the_earlier_samplers_even_if_interrupted_while_it_renames(tmp_path, earlier, monkeypatch):
    out, rename = tmp_path / "out", Path.replace
    before = results(out)

    def interrupted(path, target):
        rename(path, target)
        if target.name == "predictions.h5":
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        predict(out, *earlier, "--overwrite")
    assert not (out / "interpolate").exists()
    assert all((out / name).read_bytes() != before[out / name] for name in ("predictions.nc", "report.html"))


def test_samplers_are_named_and_compared_without_a_truth(tmp_path, capsys):
    table = FORMATS / "4/rain/readings.csv"
    predict(
        tmp_path / "out",
        "--prior",
        FORMATS / "4/rain/train",
        "--sensors",
        table,
        "--forecast",
        1,
        "--beside",
        "interpolate",
    )
    heading, first, second = capsys.readouterr().out.partition("side by side\n")[2].splitlines()[:3]
    assert "standard deviation" in heading and float(first.split()[2]) > 0
    assert (first.split()[0], second.split()[0]) == ("auto", "interpolate")


def test_forecast_times_keep_the_usual_step():
    times = np.cumsum([1800.0] * 15 + [1725.0] + [1800.0] * 20).tolist()
    assert Clock.of(times).after(times[-1], [1, 48]) == [times[-1] + 1800, times[-1] + 86400]
    assert Clock.of((np.arange(100) / 3).round(2).tolist()).step == pytest.approx(1 / 3, rel=1e-3)
