"""The network on what kriging leaves."""

import numpy as np
import pytest
import torch
import xarray
from helpers import train
from scipy.ndimage import gaussian_filter

import pgd
from pgd.domain import PointCloud
from pgd.geostat.residual.denoiser import Kriged, ResidualDenoiser
from pgd.geostat.residual.landmarks import Landmarks
from pgd.numerics.randomness import generator

pytestmark = pytest.mark.filterwarnings("ignore::pgd.errors.PgdWarning")
POINTS = torch.rand(300, 2, generator=generator(0)).double()


@pytest.fixture(scope="module")
def landmarks():
    return Landmarks(PointCloud(POINTS.numpy()), torch.ones(2, 300, dtype=torch.bool))


def test_smoothing_keeps_the_fields_apart_and_calms_noise(landmarks):
    constant, noise = torch.arange(600.0) // 300, torch.randn(600, generator=generator(1))
    smooth = Landmarks.smoothed(torch.stack([constant, noise])[..., None], landmarks.weights)
    assert torch.allclose(smooth[0], constant[:, None], atol=1e-4)
    assert (smooth[1].std(0).diff() < 0).all() and smooth[1].std(0)[0] < 0.6


def test_it_starts_as_kriging_and_keeps_the_draws_order_and_exact_values(landmarks):
    denoiser = ResidualDenoiser(landmarks, torch.zeros(600), torch.tensor([[-1.0], [torch.inf]]).expand(2, 600))
    mean, std = torch.rand(2, 1, 600, generator=generator(2))
    std[:, :10], noise = 0, torch.linspace(-3, 3, 7).view(1, 7, 1)
    assert torch.allclose(denoiser(noise, Kriged(mean, std, torch.ones(1))), mean + std * noise, atol=1e-5)
    torch.nn.init.normal_(denoiser.head.weight, std=0.3, generator=generator(3))
    draws = denoiser(noise, Kriged(mean, std, torch.ones(1)))[0]
    assert (draws.diff(dim=0) >= 0).all() and (draws[:, :10] == mean[:, :10]).all()


def test_it_is_kept_where_it_lowers_the_crps(tmp_path, capsys):
    """Calm below zero and rough above it, which no Gaussian is."""
    smooth, rough = np.random.default_rng(0).normal(size=(2, 340, 8, 8))
    smooth = 7 * gaussian_filter(smooth, (0, 2, 2), mode="wrap")
    values = smooth + rough * (smooth > 0)
    days = np.datetime64("2020-01-01", "ns") + np.arange(340) * np.timedelta64(1, "D")
    archive = xarray.DataArray(values, {"time": days, "y": np.arange(8.0), "x": np.arange(8.0)}, name="u")
    archive[:300].to_netcdf(tmp_path / "u.nc")
    prior = pgd.load_prior(train(tmp_path / "u.nc", tmp_path / "run", "--model.modes", 0, steps=100))
    assert "kept: kriging, with the network" in capsys.readouterr().out

    scores, (y, x) = {"auto": [], "gaussian": []}, np.divmod(np.arange(0, 64, 3), 8)
    for truth in values[300:312]:
        for sampler, found in scores.items():
            result = pgd.recover(prior, {"x": x, "y": y, "u": truth[y, x]}, noise=0, quiet=True, sampler=sampler)
            draws = result.samples["u"]
            assert np.allclose(draws[:, x, y], truth[y, x], atol=0.02)
            assert result.method.endswith("+residual") == (sampler == "auto")
            found.append(np.abs(draws - truth.T).mean() - np.abs(draws - draws[:, None]).mean() / 2)
    assert np.mean(scores["auto"]) < 0.98 * np.mean(scores["gaussian"])


def test_it_is_dropped_where_kriging_is_right(tmp_path, capsys):
    days = np.datetime64("2020-01-01", "ns") + np.arange(100) * np.timedelta64(1, "D")
    values = np.random.default_rng(0).normal(size=(100, 5, 5))
    xarray.DataArray(values, {"time": days, "y": np.arange(5.0), "x": np.arange(5.0)}, name="u").to_netcdf(
        tmp_path / "u.nc"
    )
    prior = pgd.load_prior(train(tmp_path / "u.nc", tmp_path / "run", "--model.modes", 0))
    assert "kept: kriging, without the network" in capsys.readouterr().out and "residual" not in prior.parts
