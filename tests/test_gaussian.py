"""Every covariance, `condition` and covariance guidance, against dense linear algebra."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from helpers import relative_error
from scipy.ndimage import map_coordinates
from scipy.stats import multivariate_normal

from pgd import Grid, PgdWarning, condition
from pgd.diffusion.guidance import GuidedModel, Target
from pgd.diffusion.guidance.covariance import CovarianceGuidance
from pgd.diffusion.guidance.solver import SolverGuidance
from pgd.diffusion.proposals import Bridge, GuidedEuler
from pgd.diffusion.schedule import noise_levels
from pgd.diffusion.smc import SMC
from pgd.diffusion.weights import Weighting
from pgd.gaussian import conditioning, inverses
from pgd.gaussian.fit import GaussianFit, fit_gaussian
from pgd.gaussian.spectral import SpectralCovariance, posterior_variance
from pgd.gaussian.through_solver import SolvedCovariance
from pgd.geostat.covariance.fading import Fading
from pgd.geostat.covariance.tapered import TaperedCovariance
from pgd.numerics.randomness import CaseNoise, generator
from pgd.observation import Readings, observe

GRID = Grid((6, 5), (5, 4))
SHAPE = (2, 6, 5)
IDENTITY = torch.eye(60).view(60, *SHAPE)


def fields():
    white = torch.randn(3000, *SHAPE, generator=generator(0))
    first = white[:, 0].cumsum(1).cumsum(2)
    return torch.stack([first + 7, 0.01 * (first.flip(1) + 3 * white[:, 1])], 1)


@cache
def fitted(dense_modes=20):
    return fit_gaussian(fields(), dense_modes)


def dense(fit, sigma=math.inf):
    return fit.covariance.filter(IDENTITY, posterior_variance(sigma)).flatten(1).double()


def test_the_fit_reads_each_case_once_and_owes_its_moments_to_all_of_them(monkeypatch):
    monkeypatch.setattr("pgd.gaussian.fit.BASIS_CASES", 5)
    cases, seen = fields(), []
    fit = fit_gaussian(cases, 20, lambda batch: seen.append(batch) or batch)
    assert torch.equal(torch.cat(seen).sort(0).values, cases.sort(0).values)
    assert torch.allclose(fit.mean, cases.mean(0), atol=1e-5)
    assert torch.allclose(fit.scale, cases.var(0, correction=0).mean((1, 2)).sqrt(), rtol=1e-4)
    covariance, x = fit.covariance, fit.normalise(cases).flatten(1).double()
    basis = torch.block_diag(*map(torch.kron, covariance.basis_x, covariance.basis_y)).double()
    modelled = torch.eye(60)
    modelled[covariance.dense_index[:, None], covariance.dense_index] = 1
    assert torch.allclose(basis.T @ dense(fit) @ basis, (x @ basis).T.cov() * modelled, atol=1e-4)


def sensors(count=14, first=None, boxes=False):
    points = (torch.rand(count, 2, generator=generator(1), dtype=torch.float64) * torch.tensor([5, 4])).numpy()
    points[:3] = [[0.0, 0], [5, 4], [2, 1.5]]
    field = (np.arange(count) >= (first or count // 2)).astype(int)
    readings = Readings(field, points, np.zeros(count), np.full(count, 0.1), 0 * points + 1.5 if boxes else None)
    return observe(readings, GRID, torch.ones(SHAPE, dtype=torch.bool))


def spectral():
    """`T' diag(lam) T`, from its stored parts."""
    covariance = fitted().covariance
    basis = torch.block_diag(*map(torch.kron, covariance.basis_x, covariance.basis_y)).double()
    variance, index = covariance.tail_variance.flatten().diag().double(), covariance.dense_index
    vectors = covariance.dense_vectors.double()
    variance[index[:, None], index] = vectors * covariance.dense_variance @ vectors.T
    return covariance, basis @ variance @ basis.T


def tapered():
    """The formula of `docs/explanation/clouds.md`, term by term."""
    source, values = generator(0), torch.arange(60)[torch.arange(60) % 7 != 3]
    modes, weights = torch.randn(7, len(values), generator=source) / 3, torch.rand(4, 3, generator=source)
    modes[:, 5] = 0
    lengths, white = torch.tensor([[1.0, 2.0], [4.0, 3.0]]), torch.tensor(0.1)
    stored = dict(values=values, offset=0 * modes[0], modes=modes, weights=weights, lengths=lengths, white=white)
    where, same, std = GRID.positions()[values % 30], values[:, None] // 30 == values // 30, modes[4:].norm(dim=0)
    distances = [3**0.5 * torch.cdist(where / length, where / length) for length in lengths]
    tapers = [1, *((1 + distance) * (-distance).exp() for distance in distances)]
    families = [modes[:4].T @ modes[:4], modes[4:].T @ modes[4:], same * std * std[:, None], same]
    matrix = torch.zeros(60, 60).double()
    matrix[values[:, None], values] = white * torch.eye(len(values)) + sum(
        weights[f, k] * families[f] * tapers[k] for f in range(4) for k in range(3)
    )
    floor = (0.1 * std[std > 0].square().mean() - std**2).clamp(min=0).sqrt()
    matrix[values[:, None], values] += (
        same * floor * floor[:, None] * (0.1 * torch.eye(len(values)) + 0.9 * (tapers[1] + tapers[2]) / 2)
    )
    return TaperedCovariance(SHAPE, GRID.places(), **stored), matrix


def through_solver():
    solver = torch.cat([torch.eye(30), torch.randn(30, 30, generator=generator(4)) / 5]).double()
    covariance = SolvedCovariance(
        fitted().covariance.of_channels(range(1)), lambda x: (x.flatten(1) @ solver.to(x).T + 0.5).view(-1, *SHAPE)
    )
    return covariance, solver @ spectral()[1][:30, :30] @ solver.T


def posterior():
    covariance, matrix = spectral()
    reading = sensors(6).read(IDENTITY).T.double()
    gain = matrix @ reading.T @ torch.linalg.inv(reading @ matrix @ reading.T + 0.01 * torch.eye(6))
    return condition(covariance, sensors(6)), matrix - gain @ reading @ matrix


def fading():
    """One field at two times, with a correlation between them for each term."""
    lengths, weights, correlations = [2.0, 5.0], [0.3, 0.5, 0.7], [0.9, 0.2, 0.6]
    stored = dict(values=torch.arange(30), offset=torch.zeros(30), modes=torch.zeros(1, 30), white=torch.tensor(0.1))
    stored |= dict(weights=torch.eye(4)[:, 3:] * torch.tensor(weights), lengths=torch.tensor([lengths] * 2).T)
    distances = [3**0.5 * torch.cdist(*[GRID.positions()] * 2) / length for length in (math.inf, *lengths)]
    times = torch.tensor([[[1, value], [value, 1]] for value in correlations]).double()
    terms = zip(weights, times, distances, strict=True)
    matrix = 0.1 * torch.eye(60) + sum(w * torch.kron(time, (1 + d) * (-d).exp()) for w, time, d in terms)
    return Fading(TaperedCovariance((1, 6, 5), GRID.places(), **stored), times), matrix


KINDS = [spectral, tapered, through_solver, posterior, fading]


@pytest.mark.parametrize("kind", KINDS)
def test_a_covariance_is_its_dense_matrix(kind):
    covariance, matrix = kind()
    assert relative_error(covariance.product(IDENTITY).flatten(1), matrix) < 1e-4
    assert relative_error(covariance.diagonal().flatten(), matrix.diagonal()) < 1e-4
    draws = covariance.draws(CaseNoise([generator(1)], 3000)).flatten(1).double()
    assert relative_error(draws.T @ draws / len(draws), matrix) < 0.12
    left = 0.49 * matrix @ torch.linalg.inv(matrix + 0.49 * torch.eye(60))
    assert relative_error(covariance.at_noise(0.7).product(IDENTITY).flatten(1), left) < 1e-3


@pytest.mark.parametrize("boxes", [False, True], ids=["points", "boxes"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_covariance_at_an_observation_is_its_dense_matrix(kind, boxes):
    (covariance, matrix), observation = kind(), sensors(boxes=boxes)
    reading, columns = observation.read(IDENTITY).T.double(), torch.zeros(60, 14).double()
    for index, rows in covariance.columns(observation):
        columns[index] = rows.double()
    among, units = reading @ matrix @ reading.T, torch.eye(14).double()
    assert relative_error(columns, matrix @ reading.T) < 1e-4
    assert relative_error(covariance.reading_product(observation, units), among) < 1e-4
    assert relative_error(covariance.matrix(observation), among) < 1e-4
    assert relative_error(covariance.block(observation, 1), among[7:, 7:]) < 1e-4
    assert relative_error(covariance.lift(observation, units).flatten(1), reading @ matrix) < 1e-4


@pytest.mark.parametrize(("limit", "near"), [(100, 0), (1, 36), (1, 6)], ids=["factored", "iterated", "locally"])
@pytest.mark.parametrize("kind", KINDS[:3])
def test_condition_gives_the_dense_posterior(monkeypatch, kind, limit, near):
    for module, name, value in ((conditioning, "FACTOR_LIMIT", limit), (conditioning, "VARIANCE_DRAWS", 2000)):
        monkeypatch.setattr(module, name, value)
    for name, value in (("TILE", 8), ("NEAR", near), ("FAR", 4)):
        monkeypatch.setattr(inverses, name, value)
    (covariance, matrix), observation = kind(), sensors(36)
    reading, found = observation.read(IDENTITY).T.double(), condition(covariance, observation)
    among = reading @ matrix @ reading.T + 0.01 * torch.eye(36)
    values = torch.randn(3, 36, generator=generator(2)).double() @ torch.linalg.cholesky(among).T
    gain, rough = matrix @ reading.T @ torch.linalg.inv(among), 1e-3 if found.factored else 0.06
    left = matrix - gain @ reading @ matrix
    rough = 1e-3 if found.local else rough  # the anchors are all the nodes here
    assert found.factored == (limit == 100) and relative_error(found.mean(values).flatten(1), values @ gain.T) < 1e-3
    assert relative_error(found.diagonal().flatten(), left.diagonal()) < rough
    draws = found.draws(CaseNoise([generator(3)], 2000)).flatten(1).double()
    assert relative_error(draws.T @ draws / len(draws), left) < 0.15
    if near == 6:  # the rest is exact only where a neighbourhood holds every earlier reading
        return
    assert found.log_likelihood(values) == pytest.approx(multivariate_normal(cov=among).logpdf(values), abs=0.01)
    others = [torch.arange(36) != index for index in range(36)]
    gains = [torch.linalg.solve(among[rest][:, rest], among[rest, index]) for index, rest in enumerate(others)]
    errors, variances = found.leave_one_out(values)
    expected = torch.stack([values[:, at] - values[:, others[at]] @ gains[at] for at in range(36)], 1)
    assert relative_error(errors, expected) < 1e-3
    assert (
        relative_error(variances, torch.stack([among[at, at] - among[at, others[at]] @ gains[at] for at in range(36)]))
        < rough
    )


@pytest.mark.parametrize("kind", KINDS[:3])
def test_with_no_readings_the_posterior_is_the_prior(kind):
    (covariance, matrix), nothing = kind(), torch.zeros(2, 0).double()
    found = condition(covariance, sensors().select(slice(0)), 1e-5)
    assert found.mean(nothing).shape == (2, *SHAPE) and not found.mean(nothing).any()
    assert relative_error(found.diagonal().flatten(), matrix.diagonal()) < 1e-4
    assert torch.equal(*(either.draws(CaseNoise([generator(3)], 2)) for either in (found, covariance)))
    assert not found.log_likelihood(nothing).any() and found.leave_one_out(nothing)[0].shape == (2, 0)


def test_a_solve_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(conditioning, "FACTOR_LIMIT", 1)
    monkeypatch.setattr(conditioning, "FULL_SOLVE", (1, 1e-6))
    with pytest.warns(PgdWarning, match="did not converge in 1 iterations"):
        condition(fitted().covariance, sensors()).solve(torch.ones(1, 14).double())


def test_with_all_modes_dense_the_fit_is_the_sample_covariance():
    fit = fitted(60)
    expected = np.cov(fit.normalise(fields()).flatten(1).T)
    assert relative_error(dense(fit).numpy(), expected) < 1e-5
    assert relative_error(dense(GaussianFit.unpack(fit.pack())).numpy(), expected) < 2e-3


def test_mean_variance_is_the_diagonal():
    fit = fitted()
    expected = dense(fit, 0.7).diagonal().view(2, -1).mean(1)
    assert fit.covariance.mean_variance(posterior_variance(0.7))[0] == pytest.approx(expected, rel=1e-4)


def test_points_are_bilinear_and_have_a_transpose():
    observation, x = sensors(), fields()[0]
    places = zip(observation.channel, observation.points.numpy(), strict=True)
    expected = [map_coordinates(x[channel].numpy(), point[:, None], order=1)[0] for channel, point in places]
    assert observation.read(x[None])[0] == pytest.approx(np.array(expected), rel=1e-5)
    assert torch.allclose(observation.transpose(torch.eye(14)).flatten(1), observation.read(IDENTITY).T)


@pytest.mark.parametrize("sigma", [0.3, math.inf])
@pytest.mark.parametrize(("count", "first"), [(40, 20), (28, 2)], ids=["even", "fewer readings than modes"])
def test_factoring_by_channel_matches_the_dense_inverse(monkeypatch, sigma, count, first):
    monkeypatch.setattr(SpectralCovariance, "matrix", None)  # the point is never to form it
    fit, observation, identity = fitted(8), sensors(count, first), torch.eye(count).double()
    reading = observation.read(IDENTITY).T.double()
    expected = torch.linalg.inv(reading @ dense(fit, sigma) @ reading.T + 0.01 * identity)
    assert relative_error(condition(fit.covariance, observation, sigma=sigma).solve(identity), expected) < 1e-4


def test_whitener_is_a_power_of_the_readings_covariance():
    covariance, observation = fitted().covariance, sensors()
    whitener = condition(covariance, observation).whitener(0.25)
    product = torch.linalg.matrix_power(whitener, 4) @ (covariance.matrix(observation) + 0.01 * torch.eye(14))
    assert relative_error(product / product[0, 0], torch.eye(14)) < 1e-3


@pytest.mark.parametrize("kind", ["covariance", "jacobian", "solver", "tds", "bridge"])
def test_covariance_guidance_gives_the_exact_gaussian_posterior(kind):
    fit, operator = fitted(), sensors()
    truth, levels = fit.normalise(fields()[:1]), noise_levels(3 if kind == "bridge" else 80, 100, 0.01)

    def solver(x, _):
        return torch.stack([x[:, 0], 0.5 * x[:, 0].flip(2)], 1) if kind == "solver" else x

    def denoiser(x, sigma):
        return fit.covariance.filter(x, lambda variance: variance / (variance + sigma**2))

    reading, values = operator.read(solver(IDENTITY, None)).T.double(), operator.read(solver(truth, None)).double()
    guidance = SolverGuidance(14) if kind == "solver" else CovarianceGuidance(through_jacobian=kind == "jacobian")
    guidance = guidance.towards(Target(replace(operator, values=values), fit.covariance, levels, 1e-5, solver=solver))
    noise = CaseNoise([generator(3)], 1000, 4 if kind == "tds" else 1, antithetic=kind != "tds")
    smc = SMC(Bridge() if kind == "bridge" else GuidedEuler(0.5), Weighting(corrected=True) if kind == "tds" else None)
    start = fit.covariance.colour(noise.normal(truth), 100)
    draws = smc.run(GuidedModel(denoiser, guidance, noise.cases, 4000), start, levels, noise).draw(noise).flatten(1)

    prior = dense(fit)
    gain = prior @ reading.T @ torch.linalg.inv(reading @ prior @ reading.T + 0.01 * torch.eye(14))
    spread = (prior - gain @ reading @ prior).diagonal().sqrt()
    assert ((draws.mean(0) - gain @ values[0]) / spread).abs().max() < (0.15 if kind == "tds" else 0.02)
    assert (draws.std(0) / spread).mean() == pytest.approx(1, abs=0.04)
