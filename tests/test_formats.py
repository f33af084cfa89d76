"""The files in `formats/` were written by the release that introduced their version, and must go on opening."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import safetensors.torch
import torch
import xarray
from helpers import ROOT, predict, read, relative_error, words

import pgd
import pgd.train
from pgd.outputs.predictions import CaseWriter
from pgd.reporting.summary import Summary


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/formats/1", tmp_path / "1"))
    return tmp_path / "1"


def test_dataset(stored):
    dataset = pgd.FieldDataset("cases.h5")
    assert (len(dataset), dataset.problem.name) == (24, "darcy")
    assert dataset.problem.residual(*dataset.head(24)).abs().max() < 1e-4


def test_prior_denoises_as_it_did(stored):
    x, expected = torch.from_numpy(np.load("denoised.npy"))
    assert relative_error(pgd.load_prior("train").denoiser(x, 1.0), expected) < 1e-5


def test_checkpoint_resumes(stored):
    pgd.train.main(
        words(
            "--config",
            "train/config.yaml",
            "--out",
            "train",
            "--resume",
            "--trainer.max_steps",
            41,
            "--trainer.precision",
            32,
        )
    )
    optimiser = torch.load("train/last.ckpt")["optimizer_states"][0]
    assert pgd.load_prior("train").training["steps"] == optimiser["state"][0]["step"] == 41


def test_predictions_and_their_config(stored):
    metrics = json.loads((stored / "predict/metrics.json").read_text())
    with xarray.open_datatree("predict/predictions.h5", engine="h5netcdf") as tree:
        assert relative_error(tree["mean/u"].values[0], read("cases.h5", "u")[0]) == pytest.approx(
            metrics["rel_l2/u"], rel=1e-4
        )
        assert np.array_equal(CaseWriter(stored / "parts").read(0).samples["u"], tree["samples/u"][0])
    assert Summary.load(stored / "predict/summary.json").metrics["rel_l2/u"] == metrics["rel_l2/u"]
    assert set(metrics) <= set(predict(stored / "again", "--config", "predict/config.yaml"))


def test_an_archives_prior_and_predictions_of_version_2(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/formats/2", tmp_path / "2"))
    part, metrics = CaseWriter(Path("parts")).read(0), predict(tmp_path / "again", "--config", "predict/config.yaml")
    assert Summary.load(Path("predict/summary.json")).metrics["loo_rmse/sst"] == pytest.approx(metrics["loo_rmse/sst"])
    with xarray.open_datatree("predict/predictions.h5", engine="h5netcdf") as tree:
        mean = tree["mean/sst"]
        assert (mean.units, int(mean.isnull().sum()), part.units["sst"]) == ("degC", 6, "degC")
        assert np.array_equal(part.samples["sst"], tree["samples/sst"][0], equal_nan=True)
        assert pgd.recover("train", "buoys.csv").mean["sst"] == pytest.approx(mean.values[0], abs=1e-3, nan_ok=True)


def test_a_converted_prior_of_version_2_denoises_as_it_did():
    x, expected = torch.from_numpy(np.load(ROOT / "tests/formats/2/denoised.npy"))
    assert relative_error(pgd.load_prior(ROOT / "tests/formats/2/converted").denoiser(x, 1.0), expected) < 1e-5


def test_newer_versions_are_refused_by_name(stored):
    with h5py.File("cases.h5", "r+") as file:
        file.attrs["format_version"] = 99
    safetensors.torch.save_file({}, "newer.safetensors", {"format_version": "99"})
    for load, path in ((pgd.FieldDataset, "cases.h5"), (pgd.load_prior, "newer.safetensors")):
        with pytest.raises(pgd.PgdError, match=f"{path} has format_version 99"):
            load(path)


def test_a_prior_of_the_inputs_of_version_3_denoises_as_it_did():
    folder = ROOT / "tests/formats/3"
    x, expected = torch.from_numpy(np.load(folder / "denoised.npy"))
    assert relative_error(pgd.load_prior(folder / "train").denoiser(x, 1.0), expected) < 1e-5
    assert pgd.FieldDataset(folder / "cases.h5").history(0).shape == (2, 1, 12, 12)


@pytest.mark.parametrize(("name", "field", "parts"), [("rain", "rain", {"time", "warps"}), ("mesh", "T", {"modal"})])
def test_a_prior_of_version_4_keeps_its_parts_and_predicts_as_it_did(name, field, parts, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/formats/4" / name, tmp_path / name))
    assert set(pgd.load_prior("train").parts) == parts
    predict(tmp_path / "again", "--config", "predict/config.yaml")
    then, now = (read(folder / "predictions.h5", f"mean/{field}") for folder in (Path("predict"), tmp_path / "again"))
    assert relative_error(now, then) < 0.02
    methods = [Summary.load(folder / "summary.json").methods[0] for folder in (Path("predict"), tmp_path / "again")]
    assert methods[0]["method"] == methods[1]["method"]


def test_a_case_of_version_5_keeps_its_trajectory_and_constants():
    case = CaseWriter(ROOT / "tests/formats/5/parts").read(0)
    assert case.times == [0.5, 1]
    assert case.trajectory["u"][:, 1] == pytest.approx(case.samples["u"], abs=1e-5)
    assert case.constants["kappa"].shape == (2,)
    assert case.constant_priors["kappa"][[0, -1]] == pytest.approx([0.02, 0.5])
