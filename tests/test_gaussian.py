"""The Gaussian fit and covariance guidance, against dense linear algebra."""

import math

import numpy as np
import pytest
import torch
from helpers import relative_error
from scipy.ndimage import map_coordinates

from pgd.gaussian.spectral import posterior_variance
from pgd.observation.points import Sensors
from pgd.prior.gaussian import GaussianFit, fit_gaussian
from pgd.sampling import system as system_module
from pgd.sampling.bridge import Bridge
from pgd.sampling.covariance_guidance import CovarianceGuidance
from pgd.sampling.guidance import GuidedModel
from pgd.sampling.proposals import GuidedEuler
from pgd.sampling.randomness import CaseNoise, generator
from pgd.sampling.schedule import noise_levels
from pgd.sampling.smc import SMC
from pgd.sampling.solver_guidance import SolverGuidance
from pgd.sampling.system import SensorSystem
from pgd.sampling.weights import Weighting

SHAPE = (2, 6, 5)
IDENTITY = torch.eye(60).view(60, *SHAPE)


def fields():
    white = torch.randn(3000, *SHAPE, generator=generator(0))
    first = white[:, 0].cumsum(1).cumsum(2)
    return torch.stack([first + 7, 0.01 * (first.flip(1) + 3 * white[:, 1])], 1)


def fitted(dense_modes=20):
    return fit_gaussian(lambda most: fields()[:most].split(700), dense_modes)


def dense(fit, sigma=math.inf):
    return fit.covariance.filter(IDENTITY, posterior_variance(sigma)).flatten(1).double()


def sensors(count=14, noise=0.1):
    position = torch.rand(count, 2, generator=generator(1), dtype=torch.float64) * torch.tensor([5, 4])
    position[:3] = torch.tensor([[0.0, 0], [5, 4], [2, 1.5]])
    return Sensors((torch.arange(count) >= count // 2).long(), position, torch.full((count,), noise), SHAPE)


def test_with_all_modes_dense_the_fit_is_the_sample_covariance():
    fit = fitted(60)
    expected = np.cov(fit.normalise(fields()).flatten(1).T)
    assert relative_error(dense(fit).numpy(), expected) < 1e-5
    assert relative_error(dense(GaussianFit.unpack(fit.pack())).numpy(), expected) < 2e-3


def test_mean_variance_is_the_diagonal():
    fit = fitted()
    expected = dense(fit, 0.7).diagonal().view(2, -1).mean(1)
    assert fit.covariance.mean_variance(posterior_variance(0.7))[0] == pytest.approx(expected, rel=1e-4)


def test_sensors_are_bilinear_and_spread_is_their_transpose():
    operator, x = sensors(), fields()[0]
    expected = [
        map_coordinates(x[c].numpy(), p[:, None], order=1)[0]
        for c, p in zip(operator.channel, operator.position.numpy(), strict=True)
    ]
    assert operator.read(x[None])[0] == pytest.approx(np.array(expected), rel=1e-5)
    assert torch.allclose(operator.spread(torch.eye(14)).flatten(1), operator.read(IDENTITY).T)


@pytest.mark.parametrize("sigma", [0.3, math.inf])
@pytest.mark.parametrize("limit", [100, 1], ids=["direct", "iterative"])
def test_sensor_system_matches_the_dense_one(monkeypatch, sigma, limit):
    monkeypatch.setattr(system_module, "DIRECT_LIMIT", limit)
    fit, operator = fitted(), sensors()
    reading = operator.read(IDENTITY).T.double()
    expected = reading @ dense(fit, sigma) @ reading.T + 0.01 * torch.eye(14)
    system, misfit = (
        SensorSystem(fit.covariance, operator, nugget=0),
        torch.randn(3, 14, generator=generator(2)).double(),
    )
    assert relative_error(system.matrix(sigma), expected) < 1e-5
    assert relative_error(system.solve(misfit, sigma) @ expected, misfit) < (0.05 if limit == 1 else 1e-4)


@pytest.mark.parametrize("sigma", [0.3, math.inf])
@pytest.mark.parametrize("counts", [(20, 20), (2, 26)], ids=["even", "fewer readings than modes"])
def test_factoring_by_channel_matches_the_dense_inverse(monkeypatch, sigma, counts):
    monkeypatch.delattr(SensorSystem, "matrix")  # the point is never to form it
    fit, count = fitted(8), sum(counts)
    channel = torch.arange(2).repeat_interleave(torch.tensor(counts))
    operator = Sensors(channel, sensors(count).position, torch.full((count,), 0.1), SHAPE)
    reading, identity = operator.read(IDENTITY).T.double(), torch.eye(count).double()
    expected = torch.linalg.inv(reading @ dense(fit, sigma) @ reading.T + 0.01 * identity)
    assert relative_error(SensorSystem(fit.covariance, operator, nugget=0).solve(identity, sigma), expected) < 1e-4


def test_whitener_is_a_power_of_the_readings_covariance():
    system = SensorSystem(fitted().covariance, sensors())
    product = torch.linalg.matrix_power(system.whitener(0.25).double(), 4) @ system.matrix(math.inf)
    assert relative_error(product / product[0, 0], torch.eye(14)) < 1e-3


@pytest.mark.parametrize("kind", ["covariance", "jacobian", "solver", "tds", "bridge"])
def test_covariance_guidance_gives_the_exact_gaussian_posterior(kind):
    fit, operator = fitted(), sensors()
    system, truth = SensorSystem(fit.covariance, operator), fit.normalise(fields()[:1])

    def solver(x, _):
        return torch.stack([x[:, 0], 0.5 * x[:, 0].flip(2)], 1) if kind == "solver" else x

    def denoiser(x, sigma):
        return fit.covariance.filter(x, lambda variance: variance / (variance + sigma**2))

    reading, values = operator.read(solver(IDENTITY, None)).T.double(), operator.read(solver(truth, None)).double()
    guidance = CovarianceGuidance(system, values, 0.01, through_jacobian=kind == "jacobian")
    if kind == "solver":
        guidance = SolverGuidance(system, values, 0.01, solver=solver, local_spread=fit.local_spread, iterations=14)
    noise = CaseNoise([generator(3)], 1000, 4 if kind == "tds" else 1, antithetic=kind != "tds")
    smc = SMC(Bridge() if kind == "bridge" else GuidedEuler(0.5), Weighting(corrected=True) if kind == "tds" else None)
    start, levels = (
        fit.covariance.colour(noise.normal(truth), 100),
        noise_levels(3 if kind == "bridge" else 80, 100, 0.01),
    )
    draws = smc.run(GuidedModel(denoiser, guidance, noise.cases, 4000), start, levels, noise).draw(noise).flatten(1)

    prior = dense(fit)
    gain = prior @ reading.T @ torch.linalg.inv(reading @ prior @ reading.T + 0.01 * torch.eye(14))
    spread = (prior - gain @ reading @ prior).diagonal().sqrt()
    assert ((draws.mean(0) - gain @ values[0]) / spread).abs().max() < (0.15 if kind == "tds" else 0.02)
    assert (draws.std(0) / spread).mean() == pytest.approx(1, abs=0.04)
