"""Bounds, warps, and the stand-ins for readings at a bound."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.ndimage import gaussian_filter

from pgd.errors import PgdError
from pgd.geostat.warps.dataset import parse_bounds
from pgd.geostat.warps.find_warp import find_warp
from pgd.geostat.warps.propagation import Tile, propagate
from pgd.geostat.warps.stand_ins import _tile
from pgd.geostat.warps.warp import Warp
from pgd.numerics.truncated import truncated_normal

SMOOTH = gaussian_filter(np.random.default_rng(0).normal(size=(120, 8, 12)), (0, 1.5, 1.5), mode="wrap")
SMOOTH, SLOPE = SMOOTH / SMOOTH.std(), np.linspace(-2, 2, 12)
WARPS = [Warp(0, power=0.5), Warp(high=3, power=0.03, shift=0.01), Warp(-1, 3, 0.3, 0.01), Warp(0, 3)]


def found(values):
    return find_warp(torch.tensor(values).float().flatten(1))


@pytest.mark.parametrize(
    ("values", "ends", "powers"),
    [
        (np.maximum(SMOOTH - 0.3, 0) ** 2, (0, None), (0.4, 0.6)),
        (1e-9 * np.exp(SMOOTH), (0, None), (0, 0.1)),
        (-np.exp(SMOOTH), (None, 0), (0, 0.1)),
        (np.clip(50 + 50 * SMOOTH + 60 * SLOPE, 0, 100), (0, 100), (0.85, 1)),
        (1 / (1 + np.exp(-2 * SMOOTH - SLOPE)), (0, 1), (0, 0.2)),
        (0.97 * np.tanh(np.maximum(SMOOTH + SLOPE, 0)), (0, 1), (0, 1)),
        (np.minimum(SMOOTH, 0.5), (None, 0.5), (0.85, 1)),
    ],
    ids=["rain", "concentration", "suction", "ice", "share", "never full", "saturated"],
)
def test_the_warp_that_made_a_field_is_found(values, ends, powers):
    warp = found(values)
    assert warp.ends == ends and not warp.clipped_only
    assert powers[0] <= warp.power <= powers[1]


@pytest.mark.parametrize("values", [280 + 8 * SMOOTH, 6 + SMOOTH, SMOOTH, np.round(3 * SMOOTH), SMOOTH > 0])
def test_other_fields_stay_as_they_are(values):
    assert found(values) is None


def test_a_sea_that_freezes_in_one_corner_is_only_clipped():
    assert found(np.maximum(np.linspace(-3, 28, 12) + SMOOTH, -1.8)) == Warp(-1.8, clipped_only=True)


@pytest.mark.parametrize("warp", WARPS)
def test_inverse_and_slope(warp):
    y = torch.linspace(0.1, 2.9, 9, dtype=torch.float64, requires_grad=True)
    z = warp.forward(y)
    assert torch.allclose(warp.inverse(z), y)
    assert torch.allclose(warp.log_slope(y).exp(), torch.autograd.grad(z.sum(), y)[0])
    for end, limit, side in zip(warp.ends, warp.limits, (-1, 1), strict=True):
        assert end is None or (warp.inverse(limit + side * torch.tensor([0, 1e-3, 50]).double()) == end).all()


def test_truncated_moments_are_scipys():
    low, high = np.array([[-np.inf, -1, 8, -30, 0.2], [0.3, 2, np.inf, -29, 0.21]])
    log_mass, mean, square = truncated_normal(torch.tensor(low), torch.tensor(high))
    assert np.allclose(mean, stats.truncnorm.mean(low, high))
    assert np.allclose(square - mean**2, stats.truncnorm.var(low, high), rtol=1e-3)
    assert np.allclose(log_mass, stats.norm.logpdf(mean) - stats.truncnorm.logpdf(mean, low, high))


@pytest.mark.parametrize("sigma", [0.0, 0.3])
def test_stand_ins_give_the_posterior_that_weighted_draws_do(sigma):
    """Gauges at three of four nodes. Without noise all are dry; with it, one reads less than nothing,
    and another may be wet or dry, which a Gaussian follows less well.
    """
    warp, places = Warp(0, power=0.5), torch.tensor([0, 0.5, 1.2, 0.8]).double()
    matrix, y = (-(places[:, None] - places).abs() / 2).exp(), sigma * torch.tensor([-1, 0.3, 3]).double()
    z = torch.randn(400_000, 4, generator=torch.Generator().manual_seed(0)).double() @ torch.linalg.cholesky(matrix).T
    weights = (-0.5 * ((warp.inverse(z[:, :3]) - y) / (sigma + 1e-12)) ** 2).sum(1).softmax(0)
    mean = weights @ z[:, 3]

    tile = _tile(warp, matrix[:3, :3], y, sigma + 0 * y, 0 * y, 0 * y, 1.0)
    propagate([tile], scaled=False)
    gain = torch.linalg.solve(tile.matrix + tile.variance[0].diag(), matrix[3, :3])
    assert float(gain @ tile.values[0]) == pytest.approx(mean.item(), abs=0.03)
    assert float(1 - gain @ matrix[3, :3]) == pytest.approx(
        float(weights @ (z[:, 3] - mean) ** 2), rel=0.08 + sigma / 3
    )


def test_the_variance_factor_is_found_through_censoring():
    z = 2 * torch.randn(1, 300, generator=torch.Generator().manual_seed(0)).double()
    dry, zeros = z < 0, torch.zeros(int((z < 0).sum()), 1).double()
    tile = Tile(torch.eye(300).double(), z.clamp(min=0), dry / 4.0 + 0 * z, 0 * z, dry, zeros - math.inf, zeros, zeros)
    assert propagate([tile]).item() == pytest.approx(z[~dry].square().mean().item(), rel=0.1)


def test_bounds_are_parsed():
    given = parse_bounds(["a=0:", "b=:-1.5,c=0:1e2"], ("a", "b", "c"))
    assert given == {"a": (0, math.inf), "b": (-math.inf, -1.5), "c": (0, 100)}


@pytest.mark.parametrize("entry", ["a=0", "a=1:0", "a=x:", "z=0:", "0:1", "a=nan:", "a=0:1:2"])
def test_bad_bounds_are_refused(entry):
    with pytest.raises(PgdError, match="--bounds"):
        parse_bounds([entry], ("a", "b"))
