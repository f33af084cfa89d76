"""Two ranks on one machine, and two nodes on loopback."""

import json
import socket

import pytest
import xarray as xr
from helpers import SMALL, finish, on_darcy, predict, read, relative_error, start, wandb_runs

from pgd import load_prior

pytestmark = pytest.mark.usefixtures("blank_panels")
LAYOUTS = pytest.mark.parametrize("layout", ["devices", "nodes"])


def on_two_ranks(layout, module, *options):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        env = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "WANDB_MODE": "offline"}
    if layout == "devices":
        return finish(start(module, *options, "--trainer.devices", 2, env=env))
    nodes = [start(module, *options, "--trainer.num_nodes", 2, env={**env, "NODE_RANK": rank}) for rank in "01"]
    try:
        return "".join(map(finish, nodes))
    finally:
        for node in nodes:
            node.kill()


@LAYOUTS
def test_training(darcy, tmp_path, layout):
    output = on_two_ranks(
        layout,
        "pgd.train",
        "--data",
        darcy / "train.h5",
        "--out",
        tmp_path,
        "--minutes",
        0.03,
        *SMALL,
        "--checkpoint_seconds",
        0.5,
    )
    training = load_prior(tmp_path).training
    assert training["devices"] == 2 and training["seconds"] >= 1.8
    assert output.count("Gaussian fit:   0%") == 1 and len(wandb_runs(tmp_path)) == 1


@pytest.mark.parametrize(("layout", "cases"), [("devices", 5), ("nodes", 5), ("devices", 1)])
def test_prediction_agrees_with_one_rank(darcy, tmp_path, layout, cases):
    options = on_darcy(
        darcy, "--cases", cases, "--sampler", "gem-pbs", "--precision", "float32", "--cases_per_layout", 2
    )
    one = predict(tmp_path / "one", *options)
    beside = ["--beside", "gaussian"] * (cases == 1)
    on_two_ranks(layout, "pgd.predict", *options, *beside, "--out", tmp_path / "two")
    two = json.loads((tmp_path / "two/metrics.json").read_text())
    for key in ("cases", "rel_l2/u", "error_rate_draw/a", "ess_mean", "denoiser_calls"):
        assert two[key] == pytest.approx(one[key], rel=1e-4)
    assert relative_error(*(read(tmp_path / name / "predictions.h5", "samples/u") for name in ("one", "two"))) < 1e-4
    maps = [xr.load_dataset(tmp_path / name / "predictions.nc") for name in ("one", "two")]
    xr.testing.assert_allclose(*maps, rtol=1e-3, atol=1e-4)
    assert two.get("stderr/rel_l2/u", 0) == pytest.approx(one.get("stderr/rel_l2/u", 0), rel=1e-3)
    assert len(wandb_runs(tmp_path / "two")) == 1 + bool(beside)
    assert [path.name for path in (tmp_path / "two").glob("*/metrics.json")] == ["metrics.json"] * bool(beside)
