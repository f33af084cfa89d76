"""The samplers on `0.5 N(-1, 0.09) + 0.5 N(1, 0.09)` with its exact denoiser, and `y = 0.3` with variance 0.25."""

import numpy as np
import pytest
import torch

from pgd.diffusion.guidance import Guidance, GuidedModel, Target
from pgd.diffusion.guidance.weighted import FixedStepGuidance, MeanSquaredGuidance
from pgd.diffusion.proposals import GuidedEuler, GuidedHeun
from pgd.diffusion.resampling import RESAMPLING, Resampler, effective_share
from pgd.diffusion.schedule import noise_levels
from pgd.diffusion.smc import SMC
from pgd.diffusion.weights import Weighting
from pgd.errors import DivergenceError
from pgd.numerics.randomness import CaseNoise, generator
from pgd.observation import Observation

FIRST, ZERO = torch.zeros(1, 1, dtype=torch.long), torch.zeros(1, 1, dtype=torch.float64)
READING = Observation((1, 1, 1), FIRST[0], ZERO, FIRST, ZERO + 1, ZERO[0], ZERO + 0.3)


def denoiser(x, sigma):
    total = 0.09 + sigma**2
    centre = torch.tanh(x / total)
    return centre + 0.09 / total * (x - centre)


def likelihood(weight=2.0, form=MeanSquaredGuidance):
    return form(coefficient_weight=weight)


def run(proposal, guidance, weighting=None, particles=30_000, steps=300, seed=0, **options):
    levels, noise = noise_levels(steps, 20, 0.005, "edm"), CaseNoise([generator(seed)], 1, particles)
    model = GuidedModel(denoiser, guidance.towards(Target(READING, None, levels, inputs=1)), noise.cases, chunk=20_000)
    start = noise.normal(torch.zeros(1, 1, 1, 1)) * (levels[0] ** 2 + 1.09) ** 0.5
    result = SMC(proposal, weighting, Resampler(**options)).run(model, start, levels, noise)
    return result.particles.flatten().double().numpy(), result.log_weights.exp().flatten().numpy(), model


def moments(x, weights):
    mean = np.average(x, weights=weights)
    return mean, np.average((x - mean) ** 2, weights=weights) ** 0.5


@pytest.mark.parametrize("proposal", [GuidedEuler(), GuidedEuler(0.5), GuidedHeun(0.1), GuidedHeun()])
def test_unguided_samplers_give_the_prior(proposal):
    x, weights, _ = run(proposal, Guidance())
    assert x.mean() == pytest.approx(0, abs=0.02)
    assert moments(np.abs(x), weights) == pytest.approx((1, 0.3), abs=0.012)


@pytest.mark.parametrize(("proposal", "resampling"), [(GuidedEuler(), "multinomial"), (GuidedEuler(0.5), "systematic")])
def test_tds_gives_the_true_posterior(proposal, resampling):
    x, weights, _ = run(proposal, likelihood(), Weighting(corrected=True), scheme=resampling, threshold=0.9)
    assert moments(x, weights) == pytest.approx((0.600, 0.580), abs=0.02)


def test_without_its_correction_tds_misses_the_posterior():
    x, weights, _ = run(GuidedEuler(), likelihood(), Weighting())
    assert moments(x, weights) != pytest.approx((0.600, 0.580), abs=0.08)


@pytest.mark.parametrize("proposal", [GuidedEuler(), GuidedHeun(0.1), GuidedHeun()])
@pytest.mark.parametrize("guidance", [likelihood(), likelihood(1.0, FixedStepGuidance)])
def test_guidance_pulls_towards_the_reading(proposal, guidance):
    x, _, _ = run(proposal, guidance, particles=2000, steps=100)
    assert np.mean((x - 0.3) ** 2) < 0.8  # the prior gives 1.18


@pytest.mark.parametrize("proposal", [GuidedEuler(), GuidedHeun(0.1)])
@pytest.mark.parametrize("tempering", [1.0, 4.0])
def test_pbs_gives_the_guided_law_times_the_tempered_likelihood(proposal, tempering):
    guided, _, _ = run(proposal, likelihood(), steps=100, seed=1)
    target = moments(guided, np.exp(-tempering * 2 * (guided - 0.3) ** 2))
    x, weights, _ = run(proposal, likelihood(), Weighting(tempering), steps=100, threshold=0.9)
    assert moments(x, weights) == pytest.approx(target, abs=0.01)
    assert abs(target[1] - guided.std()) > 0.02


def test_one_denoiser_call_serves_the_weight_and_the_next_move():
    assert run(GuidedEuler(), likelihood(), Weighting(corrected=True), particles=3, steps=10)[2].calls == 30


def test_divergence_names_the_setting_to_change():
    with pytest.raises(DivergenceError, match="coefficient_weight"):
        run(GuidedEuler(), likelihood(1e9), particles=10, steps=20)


@pytest.mark.parametrize("scheme", RESAMPLING)
def test_resampling_is_unbiased(scheme):
    weights = torch.tensor([0.5, 0.0, 0.15, 0.35], dtype=torch.float64)
    uniforms = torch.rand(20_000, 4, generator=generator(0), dtype=torch.float64)
    ancestors = RESAMPLING[scheme](weights.log().expand(20_000, 4) - 1e5, uniforms)
    assert ancestors.flatten().bincount() / 80_000 == pytest.approx(weights, abs=0.006)
    assert effective_share(weights.log()[None]).item() == pytest.approx(1 / (4 * 0.395))


@pytest.mark.parametrize(
    ("height", "nodes", "spiky", "finishes"),
    [
        (3e3, 2, (0,), True),
        (3e3, 3, (0,), False),
        (3e3, 1, (1,), False),
        (1e5, 1, (0,), False),
        (np.nan, 1, (0,), False),
    ],
)
def test_only_lone_spikes_in_a_spiky_channel_pass(height, nodes, spiky, finishes):
    start = torch.zeros(1, 2, 4, 4)
    start[0, 0, 1, 1 : 1 + nodes] = height
    model = GuidedModel(lambda x, sigma: x.tanh(), Guidance(), torch.zeros(1, dtype=torch.long))
    smc, noise = SMC(GuidedEuler(), limit=300, spiky=spiky), CaseNoise([generator(0)], 1)
    if finishes:
        assert smc.run(model, start, [1.0, 0.9, 0.0], noise).particles[0, 0, 0, 1, 1] == pytest.approx(1, abs=1e-3)
    else:
        with pytest.raises(DivergenceError, match="its state"):
            smc.run(model, start, [1.0, 0.9, 0.0], noise)
