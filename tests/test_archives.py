"""Masked, global, short archives, from the file to the map."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from helpers import predict, train, wandb_runs

import pgd
from pgd import Grid, PgdError, PgdWarning
from pgd.modules.data import FieldDataModule

LON, LAT = np.arange(0, 360, 15.0), np.arange(-75, 76, 15.0)
LAND = np.add.outer((LON - 100) ** 2, LAT**2) < 35**2
ANGLES = np.deg2rad(np.meshgrid(LON, LAT, indexing="ij")).reshape(2, -1)
UNIT = np.stack([np.cos(ANGLES[1]) * np.cos(ANGLES[0]), np.cos(ANGLES[1]) * np.sin(ANGLES[0]), np.sin(ANGLES[1])], 1)
CHORD = np.linalg.norm(UNIT[:, None] - UNIT, axis=2)
TRUE = 4 * (1 + 2 * CHORD) * np.exp(-2 * CHORD)
FIELDS = 15 + np.random.default_rng(0).multivariate_normal(0 * CHORD[0], TRUE, 70, method="cholesky")
FIELDS = np.where(LAND, np.nan, FIELDS.reshape(70, *LAND.shape))
SEA = np.flatnonzero(~LAND)


def archive(path, fields):
    time = pd.date_range("2020-01-01", periods=len(fields), freq="MS")
    data = xarray.DataArray(fields, {"time": time, "lon": LON, "lat": LAT}, name="sst", attrs={"units": "degC"})
    data.transpose("time", "lat", "lon")[:, ::-1].to_netcdf(path)
    return path


def table(case, nodes):
    lon, lat = np.rad2deg(ANGLES[:, nodes]).round()
    return pd.DataFrame({"case": case, "lon": (lon + 180) % 360 - 180, "lat": lat, "sst": FIELDS[case].ravel()[nodes]})


@pytest.fixture(scope="module")
def ocean(tmp_path_factory):
    folder, gappy = tmp_path_factory.mktemp("ocean"), FIELDS[:40].copy()
    gappy[5, 1:3, 2] = gappy[9] = np.nan
    with pytest.warns(PgdWarning) as caught:
        train(archive(folder / "sst.nc", gappy), folder / "run")
    said = " ".join(str(warning.message) for warning in caught)
    assert "filled 2 missing values" in said and "skipped 1 case for missing values (case 9)" in said
    return folder / "run"


def test_forty_cases_nearly_match_kriging_with_the_true_covariance(ocean, tmp_path, blank_panels):
    nodes = np.random.default_rng(1).choice(SEA, 60, replace=False)
    pd.concat([table(case, nodes) for case in range(40, 70)]).to_csv(tmp_path / "buoys.csv", index=False)
    metrics = predict(tmp_path / "out", "--prior", ocean, "--sensors", tmp_path / "buoys.csv")
    truth = FIELDS[40:].reshape(30, -1)
    best = 15 + (truth[:, nodes] - 15) @ np.linalg.solve(TRUE[nodes][:, nodes], TRUE[nodes])
    with xarray.open_datatree(tmp_path / "out/predictions.h5", engine="h5netcdf") as tree:
        mean, std = (tree[f"{kind}/sst"] for kind in ("mean", "std"))
        assert (mean.units, mean["x"].units) == ("degC", "degrees_east") and np.array_equal(mean["y"], LAT)
        assert (np.isnan(mean.values) == LAND).all() and (np.isnan(std.values) == LAND).all()
        errors, spread = (mean.values.reshape(30, -1) - truth), std.values.reshape(30, -1)
    unseen = np.setdiff1d(SEA, nodes)
    assert np.sqrt(np.mean(errors[:, unseen] ** 2)) < 1.1 * np.sqrt(np.mean((best - truth)[:, unseen] ** 2))
    assert 0.84 < np.mean(np.abs(errors) < 1.645 * spread, where=np.isin(np.arange(LAND.size), unseen)) < 0.95
    assert 0.85 < metrics["loo_coverage90/sst"] < 0.95 and metrics["noise/sst"] < 0.05
    assert pgd.load_prior(ocean).training["kept"] == "gaussian"


def test_scores_of_an_archive_leave_out_the_land_and_name_the_times(ocean, tmp_path):
    metrics = predict(tmp_path / "out", "--prior", ocean, "--data", archive(tmp_path / "test.nc", FIELDS[40:42]))
    with xarray.open_datatree(tmp_path / "out/predictions.h5", engine="h5netcdf") as tree:
        assert tree["case_name"].values.tolist() == ["2020-01-01", "2020-02-01"]
        expected = np.sqrt(np.nanmean((tree["mean/sst"].values - FIELDS[40:42]) ** 2, (1, 2))).mean()
    assert (
        metrics["rmse/sst"] == pytest.approx(expected, rel=1e-3) and metrics["rmse/sst"] < metrics["baseline_rmse/sst"]
    )


@pytest.mark.parametrize("sampler", ["auto", "gem"])
def test_readings_by_the_coast_and_the_seam_use_the_nodes_at_sea(ocean, sampler):
    readings = {"lon": [67.5, -7.5, 105], "lat": [0, 30, 0], "sst": [19.0, 12.0, 5.0]}
    with pytest.warns(PgdWarning, match="masked nodes.*row 3"):
        mean = pgd.recover(ocean, readings, noise=0, sampler=sampler).mean["sst"]
    assert LAND[5, 5] and mean[4, 5] == pytest.approx(19, abs=0.05)
    assert (mean[0, 7] + mean[-1, 7]) / 2 == pytest.approx(12, abs=0.05)
    with pytest.raises(PgdError, match="every reading lies on masked nodes"):
        pgd.recover(ocean, {"lon": 105, "lat": 0, "sst": 5.0})


def test_noise_is_estimated_faults_are_named_and_zero_means_exact(ocean, tmp_path, offline_wandb, capsys, blank_panels):
    rng = np.random.default_rng(2)
    readings = table(50, rng.choice(SEA, 200, replace=False))
    readings["sst"] += 0.8 * rng.standard_normal(200) + 15 * np.isin(np.arange(200), [3, 40, 41])
    readings.to_csv(tmp_path / "s.csv", index=False)
    with pytest.warns(PgdWarning, match=r"3 readings.*row 5, row 42, row 43\."):
        metrics = predict(tmp_path / "out", "--prior", ocean, "--sensors", tmp_path / "s.csv")
    assert metrics["noise/sst"] == pytest.approx(0.8, rel=0.15) and "noise, estimated" in capsys.readouterr().out
    assert wandb_runs(tmp_path / "out")[0]["summary"]["loo_rmse/sst"] == metrics["loo_rmse/sst"]
    assert "row 42" in json.loads((tmp_path / "out/summary.json").read_text())["warnings"][0]
    kept = pgd.recover(ocean, readings, keep_outliers=True)
    assert not kept.set_aside.any() and kept.readings.sigma[0] > 1.5
    with pytest.warns(PgdWarning, match="Poor coverage"):
        assert pgd.recover(ocean, readings, noise=0).diagnostics["misfit/sst"] < 0.02


def test_validation_takes_blocks_of_time(tmp_path):
    data = FieldDataModule(pgd.FieldDataset(archive(tmp_path / "sst.nc", FIELDS[:60])), 8)
    assert list(data.validation.indices) == [18, 19, 38, 39, 58, 59] and len(data.training) == 54


def test_distances_on_the_globe_are_chords():
    grid = Grid(LAND.shape, (360, 150), (True, False), (0, -75), units=("degrees_east", "degrees_north"))
    assert np.allclose(torch.cdist(*[grid.places()[0]] * 2) * np.deg2rad(15), CHORD, atol=1e-6)
