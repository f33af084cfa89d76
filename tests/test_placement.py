import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import generate, predict, read, train, words
from test_archives import FIELDS, LAND, archive

import pgd
import pgd.place
from pgd import PgdError


@pytest.fixture(scope="module")
def poisson(tmp_path_factory):
    folder = tmp_path_factory.mktemp("poisson")
    train(generate("poisson", folder / "train.h5", 600, 6), folder / "run", steps=1)
    generate("poisson", folder / "test.h5", 200, 6, seed=2)
    return folder


def test_the_choice_agrees_with_exhaustive_search(poisson):
    prior, noise = pgd.load_prior(poisson / "run"), 2e-4
    scale = prior.fit.scale.repeat_interleave(36).double().numpy()
    covariance = prior.fit.covariance.filter(torch.eye(72).view(72, 2, 6, 6), lambda own: own).flatten(1).numpy()
    covariance = covariance * scale * scale[:, None]

    def error(nodes):
        rows = covariance[36 + np.array(nodes)]
        explained = rows[:, :36] * np.linalg.solve(
            rows[:, 36 + np.array(nodes)] + noise**2 * np.eye(len(nodes)), rows[:, :36]
        )
        return np.sqrt(np.mean(covariance.diagonal()[:36] - explained.sum(0)))

    placement = pgd.place_sensors(prior, 3, task="inverse", noise=noise)
    chosen = (5 * placement.sites[["x", "y"]].to_numpy()).round().astype(int) @ [6, 1]
    for count in (1, 2, 3):
        assert chosen[count - 1] == min(range(36), key=lambda node: error([*chosen[: count - 1], node]))
        assert placement.expected_error["a"][count] == pytest.approx(error(chosen[:count]), rel=1e-3)
    assert error(chosen) < 1.1 * min(map(error, itertools.combinations(range(36), 3)))
    rest = pgd.place_sensors(prior, 2, sensors=placement.sites[:1], noise=noise).sites
    assert rest.equals(placement.sites[1:].reset_index(drop=True))


def test_a_layout_scores_what_its_report_expects_and_takes_values(poisson, tmp_path):
    pgd.place.main(words("--prior", poisson / "run", "--count", 5, "--task", "inverse", "--out", tmp_path / "sites"))
    sites, expected = (pd.read_csv(tmp_path / "sites" / name) for name in ("sensors.csv", "expected_error.csv"))
    assert list(sites) == ["x", "y", "field"] and (tmp_path / "sites/report.html").exists()
    options = ["--prior", poisson / "run", "--data", poisson / "test.h5", "--observed", 4]
    metrics = predict(tmp_path / "scored", *options, "--layout", tmp_path / "sites/sensors.csv")
    assert metrics["rmse/a"] == pytest.approx(expected["expected error of a"][3], rel=0.1)
    assert set(read(tmp_path / "scored/predictions.h5", "observations/point_x")[7].round(6)) == set(sites["x"][:4])
    assert pgd.recover(poisson / "run", sites.assign(value=1e-3)).diagnostics["misfit"] < 0.01


def test_masked_nodes_are_never_chosen_and_candidates_are_kept_to(tmp_path):
    prior = train(archive(tmp_path / "sst.nc", FIELDS[:40]), tmp_path / "run")
    sites = pgd.place_sensors(prior, int((~LAND).sum())).sites
    assert not LAND[(sites["x"] // 15).astype(int), (sites["y"] // 15 + 5).astype(int)].any()
    candidates = {"lon": [105, -20.5, 200], "lat": [0, 10, -33]}
    with pytest.warns(pgd.PgdWarning, match="1 candidate on masked"):
        assert set(pgd.place_sensors(prior, 2, candidates=candidates).sites["x"]) == {339.5, 200}
    with pytest.raises(PgdError, match="only 2 free candidate"):
        pgd.place_sensors(prior, 3, candidates=candidates)


def test_with_readings_the_sites_go_where_that_case_is_uncertain(darcy):
    x, y = np.indices((16, 16))[:, ::3, ::3].reshape(2, -1) / 15
    for along, across in ((x, "x"), (y, "y")):
        readings = {"x": x, "y": y, "a": np.where(along < 0.5, 3.0, 12.0)}
        sites = pgd.place_sensors(darcy / "run", 4, sensors=readings, wanted="a").sites
        assert (sites[across] - 0.5).abs().max() < 0.12


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"count": 37}, "only 36"),
        ({"count": 0}, "--count"),
        ({"count": 1, "wanted": "p"}, "Unknown field 'p'"),
        ({"count": 1, "candidates": {"x": 0.5, "y": 0.5, "field": "p"}}, "unknown field 'p'"),
        ({"count": 1, "task": "forward", "candidates": {"x": 0.5, "y": 0.5, "field": "u"}}, "does not read u"),
    ],
)
def test_mistakes(poisson, options, cause):
    with pytest.raises(PgdError, match=cause):
        pgd.place_sensors(poisson / "run", **options)
