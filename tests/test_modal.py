"""Modal diffusion against closed forms. Its denoiser here is the exact one of a Gaussian, or of a mixture of two."""

import math

import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.nn.functional import pad

from pgd.diffusion.proposals import Move
from pgd.diffusion.resampling import Resampler, effective_share
from pgd.diffusion.schedule import noise_levels
from pgd.diffusion.weights import Tempered
from pgd.gaussian import condition
from pgd.gaussian.curvature import nearness
from pgd.gaussian.low_rank import LowRankCovariance
from pgd.modal.coefficients import sample_coefficients
from pgd.modal.denoiser import ModalDenoiser
from pgd.modal.model import ModalPrior
from pgd.modal.nearby import LEEWAY, with_detail
from pgd.numerics.randomness import CaseNoise, generator
from pgd.observation import Observation

NODES, PARTICLES, WHITE = 30, 3000, 0.01
MODES = torch.linalg.qr(torch.randn(NODES, 5, generator=generator(0))).Q.T
VARIANCE = torch.tensor([1.0, 0.5, 0.2, 0.1, 0.05])


def prior_of(count):
    modes = LowRankCovariance(MODES[:, None], VARIANCE, torch.tensor(WHITE))
    return ModalPrior(modes, ModalDenoiser(VARIANCE[:count], width=4), torch.zeros(count))


def reading(values, noise):
    """Of the first nodes."""
    nodes, ones = torch.arange(len(values))[:, None], torch.ones(len(values)).double()
    return Observation((1, NODES), 0 * nodes[:, 0], nodes.double(), nodes, ones[:, None], noise * ones, values[None])


def noise_of(count, readings, noise):
    """The covariance of all that the leading modes do not explain."""
    rest = MODES[count:, :readings].double()
    return rest.T * (VARIANCE[count:] - WHITE) @ rest + (WHITE + noise**2) * torch.eye(readings)


def run(prior, observation, weighted=True, steps=96):
    weighting = Tempered(corrected=True, particles=PARTICLES) if weighted else None
    noise, levels = CaseNoise([generator(1)], 1, PARTICLES), noise_levels(steps, 10, 0.003)
    return sample_coefficients(prior, observation, 0.0, noise, levels, weighting, Resampler())


@pytest.mark.parametrize(("readings", "noise"), [(2, 0.1), (20, 0.1), (20, 0.0)])
def test_a_gaussian_gives_equal_weights_and_the_exact_posterior(readings, noise):
    values = 0.2 * torch.randn(readings, generator=generator(2)).double()
    found, seen = run(prior_of(3), reading(values, noise), steps=8), MODES[:3, :readings].double()
    weighted = seen @ noise_of(3, readings, noise).inverse()
    covariance = (weighted @ seen.T + (1 / VARIANCE[:3]).diag()).inverse()
    white = (found.particles[0] - covariance @ weighted @ values) @ torch.linalg.cholesky(covariance).inverse().T
    assert found.ess.min() > 0.99 and found.log_evidence.abs() < 0.01
    assert white.mean(0).abs().max() < 0.06 and (white.T.cov() - torch.eye(3)).abs().max() < 0.08


def test_the_weights_give_a_mixtures_odds_and_evidence():
    centre, within = torch.tensor([0.95, 0.0]), torch.tensor([1 - 0.95**2, 0.5])

    def denoise(z, sigma):
        mean = (z / (within + sigma**2) @ centre).tanh()[:, None] * centre
        return mean + within / (within + sigma**2) * (z - mean)

    prior, seen = prior_of(2), MODES[:2, :12].double()
    prior.denoiser.forward, values = denoise, 0.3 * seen[0]

    def density(mean, variance):
        return MultivariateNormal(mean.double() @ seen, seen.T * variance @ seen + noise_of(2, 12, 0.3)).log_prob(
            values
        )

    sides = torch.stack([density(sign * centre, within) for sign in (1, -1)])
    weighted, unweighted = (run(prior, reading(values, 0.3), flag) for flag in (True, False))
    share, plain = ((one.log_weights[0].exp() * (one.particles[0, :, 0] > 0)).sum() for one in (weighted, unweighted))
    assert abs(share - sides.softmax(0)[0]) < 0.025 < abs(plain - sides.softmax(0)[0])
    expected = sides.logsumexp(0) - math.log(2) - density(0 * centre, VARIANCE[:2])
    assert expected < -0.2 and weighted.log_evidence.item() == pytest.approx(expected.item(), abs=0.06)


def test_only_weights_that_would_degenerate_are_tempered():
    change = torch.randn(2, 200, generator=generator(3)).double() * torch.tensor([[0.3], [50]])
    weighting = Tempered(particles=200)
    tempered = weighting.increment(0 * change.flatten(), change.flatten(), Move(change)).view(2, -1)
    assert torch.equal(tempered[0], change[0]) and effective_share(change)[1] < 0.01
    assert weighting.least <= effective_share(tempered)[1] < 3 * weighting.least


def test_tempered_weights_are_repaid_so_that_the_evidence_is_whole():
    centre, within = torch.tensor([0.95, 0.0]), torch.tensor([1 - 0.95**2, 0.5])

    def denoise(z, sigma):
        mean = (z / (within + sigma**2) @ centre).tanh()[:, None] * centre
        return mean + within / (within + sigma**2) * (z - mean)

    prior, found = prior_of(2), []
    prior.denoiser.forward = denoise
    for least in (0, 0.999):  # never tempered, and at nearly every step
        weighting, noise = Tempered(1, True, PARTICLES, least), CaseNoise([generator(1)], 1, PARTICLES)
        between = reading(torch.zeros(20).double(), 0.1)
        found.append(sample_coefficients(prior, between, 0, noise, noise_levels(24, 10, 0.003), weighting, Resampler()))
    assert found[0].log_evidence < -1 and found[1].log_evidence == pytest.approx(found[0].log_evidence, abs=0.2)


def test_a_debt_follows_its_particle_through_resampling():
    first, rows = 50 * torch.randn(200, generator=generator(3)).double(), torch.arange(200).flip(0) // 2
    weighting = Tempered(particles=200)
    paid = weighting.increment(0 * first, first, Move(first))[rows]
    paid += weighting.increment(first[rows], first[rows], Move(first))
    assert torch.allclose(paid + weighting.owed[0], first[rows])


def test_a_particle_takes_the_gaussian_of_its_nearest_cases_given_the_readings():
    prior, source, count = prior_of(2), generator(5), 20_000
    near = torch.tensor([0.5, -0.2, 0.1, 0, 0]) + torch.tensor([0.4, 0.4, 0.1, 0.1, 0.1]) * torch.randn(
        20, 5, generator=source
    )
    prior.cases = torch.cat([9 + torch.randn(380, 5, generator=source), near])
    z, observation = torch.tensor([0.5, -0.2, 0, 0, 0]), reading(torch.randn(8, generator=source).double(), 0.1)
    offsets = near - z
    offsets[:, :2] *= min(1, LEEWAY * near[:, 2:].square().sum() / offsets[:, :2].square().sum()) ** 0.5
    local, seen, noise = (offsets.T @ offsets / 20).double(), MODES[:, :8].double(), noise_of(2, 8, 0.1).double()
    gain = local @ seen @ (seen.T @ local @ seen + noise).inverse()
    misfit, given = observation.values - z.double() @ seen, condition(prior.remainder, observation)
    assert torch.allclose(
        with_detail(prior, z[None, :2], observation.values, given, None), z + (misfit @ gain.T).float(), atol=1e-4
    )
    errors = torch.randn(count, 8, generator=source).double() @ torch.linalg.cholesky(noise).T
    draws = with_detail(prior, z[:2].expand(count, -1), observation.values - errors, given, CaseNoise([source], count))
    assert (draws.T.cov() - (local - gain @ seen.T @ local)).abs().max() < 0.03 * local.max()


def test_particles_stay_as_they_are_where_the_modes_miss_nothing():
    prior, source, observation = prior_of(2), generator(6), reading(torch.ones(8).double(), 0.1)
    prior.cases, z = pad(torch.randn(400, 2, generator=source), (0, 3)), torch.randn(9, 2, generator=source)
    given = condition(prior.remainder, observation)
    assert torch.equal(with_detail(prior, z, observation.values, given, CaseNoise([source], 9)), pad(z, (0, 3)))


def test_a_curved_family_is_told_from_a_gaussian_of_the_same_covariance():
    source, x = generator(4), torch.linspace(0, 1, 100)
    bumps = (-((x - torch.rand(200, 1, generator=source)) ** 2) / 0.02).exp()
    gaussian = torch.randn(200, 200, generator=source) @ (bumps - bumps.mean(0))
    assert nearness(bumps[:, None]) < 0.2 and nearness(gaussian[:, None]) > 0.9
