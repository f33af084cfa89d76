"""Archives with gaps, images as readings, and thousands of readings."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from helpers import relative_error, train
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

import pgd
from pgd import Grid, condition
from pgd.data.filling import Pyramid
from pgd.gaussian import conditioning, local
from pgd.geostat.covariance import fitting as archive
from pgd.geostat.covariance.persistence import LASTING, fit_persistence
from pgd.geostat.covariance.tapered import TaperedCovariance
from pgd.numerics.randomness import generator
from pgd.observation import Readings, observe

GRID = Grid((24, 20), (23, 19))
NODES = GRID.positions().numpy()
X, Y = NODES.T.reshape(2, *GRID.shape)
LAND, HOLE = X + Y < 6, (abs(X - 16) < 3) & (abs(Y - 10) < 3)
PATTERN = 290 + 3 * np.sin(X / 4) + 0.2 * Y


def matern(length):
    distance = 3**0.5 * cdist(NODES, NODES) / length
    return (1 + distance) * np.exp(-distance)


def series(count, correlation, seed=0):
    fields = np.random.default_rng(seed).multivariate_normal(0 * NODES[:, 0], matern(6), count, method="cholesky")
    for time in range(1, count):
        fields[time] = correlation * fields[time - 1] + (1 - correlation**2) ** 0.5 * fields[time]
    return fields.reshape(count, *GRID.shape)


def random_covariance():
    source = generator(0)
    modes = torch.from_numpy(series(9, 0)).flatten(1).float() / 3
    weights, lengths = 0.1 + 0.2 * torch.rand(4, 3, generator=source), torch.tensor([[3.0, 3], [12, 9]])
    stored = dict(offset=0 * modes[0], modes=modes, weights=weights, lengths=lengths, white=torch.tensor(0.01))
    return TaperedCovariance((1, *GRID.shape), GRID.places(), values=torch.arange(GRID.nodes), **stored)


def reading(nodes, values):
    readings = Readings(0 * nodes, NODES[nodes], values, 0.0 * nodes)
    return observe(readings, GRID, torch.ones(1, *GRID.shape, dtype=torch.bool))


@pytest.fixture(scope="module")
def cloudy(tmp_path_factory):
    """Ten images, each 80 % cloud, with a land mask and a patch of sea that is never seen."""
    folder, truth = tmp_path_factory.mktemp("cloudy"), PATTERN + series(10, 0.85)
    clouds = gaussian_filter(np.random.default_rng(1).standard_normal(truth.shape), (0, 2, 2))
    seen = (clouds > np.quantile(clouds, 0.8, (1, 2), keepdims=True)) & ~LAND & ~HOLE
    variables = {"sst": (("time", "x", "y"), np.where(seen, truth, np.nan)), "mask": (("x", "y"), 1 - LAND)}
    data = xarray.Dataset(variables, {"time": pd.date_range("2020-05-01", periods=10), "x": X[:, 0], "y": Y[0]})
    data.to_netcdf(folder / "images.nc")
    train(folder / "images.nc", folder / "run")
    return folder, truth, seen


def test_training_and_then_predicting_fills_the_file(cloudy):
    folder, truth, seen = cloudy
    filled, alone = (pgd.recover_series(folder / "run", folder / "images.nc", history=h) for h in ("both", "none"))
    errors, std, gaps = filled.sst.values - truth, filled.sst_std.values, ~seen & seen.any(0)
    assert (np.isnan(errors) == LAND).all() and np.quantile(np.abs(errors[seen]), 0.99) < 0.05
    usual = np.sum(truth * seen, 0) / seen.sum(0).clip(1)
    error, error_alone, of_mean = (
        np.mean((one - truth)[gaps] ** 2) for one in (filled.sst.values, alone.sst.values, usual)
    )
    assert error < error_alone and error < 0.8 * of_mean
    assert 0.82 < np.mean(np.abs(errors[gaps]) < 1.645 * std[gaps]) < 0.99
    assert np.median(std[:, HOLE]) > 1.5 * np.median(std[gaps])
    assert np.mean(np.abs(errors[:, HOLE]) < 1.645 * std[:, HOLE]) > 0.9


def test_buoys_under_the_clouds_join_the_images(cloudy):
    folder, truth, _ = cloudy
    buoy = pd.DataFrame({"time": ["2020-05-04"], "x": 16, "y": 10, "sst": truth[3, 16, 10], "sigma": 0.1})
    filled = pgd.recover_series(folder / "run", [folder / "images.nc", buoy], history="none").isel(x=16, y=10)
    assert float(filled.sst[3]) == pytest.approx(truth[3, 16, 10], abs=0.1)
    assert float(filled.sst_std[3]) == pytest.approx(0.1, rel=0.2) and filled.sst_std[4] > 0.5


def test_a_case_is_taken_out_of_the_mean_and_the_modes():
    cases = torch.from_numpy(series(9, 0)).flatten(1).float()
    whole = archive.with_cases(random_covariance(), cases, torch.ones_like(cases, dtype=torch.bool))
    found, others = whole.without([2, 3]), np.delete(cases.numpy(), [2, 3], 0)
    assert relative_error(found.offset.numpy(), others.mean(0)) < 1e-4
    assert relative_error((found.modes.T @ found.modes).numpy(), np.cov(others.T)) < 1e-4


@pytest.mark.parametrize("correlation", [0, 0.7])
def test_persistence_is_found_from_the_readings(correlation):
    covariance, nodes = random_covariance(), np.arange(GRID.nodes)
    first, second = covariance.waves(2, generator(1), waves=200).double().numpy()
    second = correlation * first + (1 - correlation**2) ** 0.5 * second
    found = fit_persistence(
        covariance, torch.tensor([0.0, 1]).double(), [reading(nodes, first), reading(nodes, second)]
    )
    assert found[1, 0, 1] == pytest.approx(correlation, abs=0.15) and found[:, 0, 1].max() <= LASTING


def test_tiles_and_anchors_come_near_the_dense_posterior(monkeypatch):
    monkeypatch.setattr(conditioning, "FACTOR_LIMIT", 1)
    monkeypatch.setattr(local, "EFFORT", local.Effort(anchors=40, nodes=40, readings=24, neighbours=48))
    covariance, nodes = random_covariance(), np.flatnonzero(~HOLE.ravel() & (np.arange(GRID.nodes) % 3 > 0))
    matrix = covariance.entries(covariance.positions, covariance.positions).numpy()
    values = np.random.default_rng(0).multivariate_normal(0 * nodes, matrix[nodes][:, nodes], 20, method="cholesky")
    gain, others = np.linalg.solve(matrix[nodes][:, nodes], matrix[nodes]), np.setdiff1d(np.arange(GRID.nodes), nodes)
    variance = (matrix.diagonal() - (gain * matrix[nodes]).sum(0))[others]
    posterior = condition(covariance, reading(nodes, values[0]))
    mean, found = (part.flatten(1).numpy() for part in posterior.moments(torch.from_numpy(values)))
    assert posterior.local and np.abs(mean[:, nodes] - values).max() < 1e-4
    assert np.mean((mean - values @ gain)[:, others] ** 2 / variance) < 0.03
    assert found[0, others] == pytest.approx(variance, rel=0.25)


def test_a_node_that_never_varied_follows_its_reading(tmp_path):
    """Ice covers the same sea throughout the archive, and then melts."""
    fields = series(31, 0)
    fields[:30, X < 8] = 0
    np.savez(tmp_path / "ice.npz", u=fields[:30])
    prior = pgd.load_prior(train(tmp_path / "ice.npz", tmp_path / "run", "--model.network", "none"))
    order, errors, points = np.random.default_rng(0).permutation(GRID.nodes), [], prior.grid.positions().numpy()
    for count in (20, 100, 300):
        read, unread = order[:count], order[300:]
        table = {"x": points[read, 0], "y": points[read, 1], "u": fields[30].ravel()[read]}
        found = pgd.recover(prior, table, noise=0, quiet=True)
        misses = (found.mean["u"] - fields[30]).ravel()
        errors.append(np.mean(misses[unread] ** 2))
        assert np.abs(misses[read]).max() < 0.02 and found.std["u"].ravel()[unread].min() > 0.01
    assert errors[0] > errors[1] > errors[2]


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_the_quick_fill_keeps_what_is_known_and_follows_it(dimensions):
    places = np.random.default_rng(0).random((3000, dimensions))
    truth = np.sin(3 * places).sum(1, keepdims=True).astype(np.float32)
    gaps = np.sin(40 * places[:, 0]) > 0
    filled = Pyramid(places).fill(np.where(gaps[:, None], np.nan, truth))
    assert (filled[~gaps] == truth[~gaps]).all() and (filled - truth)[gaps].std() < 0.4 * truth.std()
