"""The parts that buy speed, each against an exact answer."""

import math

import pytest
import torch

from pgd.diffusion.guidance import Guidance, GuidedModel, Target
from pgd.diffusion.guidance.covariance import CovarianceGuidance
from pgd.diffusion.proposals import GuidedEuler
from pgd.diffusion.proposals.multistep import Multistep
from pgd.diffusion.schedule import noise_levels
from pgd.diffusion.smc import SMC
from pgd.domain import Grid
from pgd.numerics.krylov import chebyshev
from pgd.numerics.randomness import CaseNoise, generator
from pgd.pdes import built_in
from pgd.pdes.laplacian import InverseLaplacian


def distance(estimate, truth):
    return ((estimate - truth).norm() / truth.norm()).item()


def variance_of_draws(proposal, steps):
    """Of a standard normal prior, whose denoiser is known."""
    levels, noise = noise_levels(steps, 30.0, 0.03), CaseNoise([generator(0)], 2)
    guidance = Guidance().towards(Target(None, None, levels))
    model = GuidedModel(lambda x, sigma: x / (1 + sigma**2), guidance, noise.cases)
    start = math.hypot(1, levels[0]) * noise.normal(torch.empty(1, 1, 200, 200))
    return SMC(proposal).run(model, start, levels, noise).particles.var().item()


def test_multistep_is_nearer_the_true_variance_than_twice_as_many_ancestral_steps():
    assert abs(variance_of_draws(Multistep(), 16) - 1) < abs(variance_of_draws(GuidedEuler(0.0), 32) - 1)
    assert variance_of_draws(Multistep(), 40) == pytest.approx(1, abs=0.04)


def test_what_a_proposal_carries_follows_its_particle_through_resampling():
    model = GuidedModel(lambda x, sigma: x, Guidance(), torch.zeros(3, dtype=torch.long), chunk=2)
    model.carried = x = torch.arange(3.0).view(3, 1, 1, 1)
    assert model.evaluate(x, 1.0, guide=True)[torch.tensor([2, 2, 0])].carried.flatten().tolist() == [2, 2, 0]


def test_runs_of_steps_share_the_level_at_their_middle():
    levels = [16.0, 8.0, 4.0, 2.0, 1.0, 0.0]
    guidance = CovarianceGuidance(steps_per_factor=3).towards(Target(None, None, levels))
    assert [guidance._shared_level(level) for level in levels] == pytest.approx([128**0.5] * 2 + [2] * 4)


@pytest.mark.parametrize("tolerance", [0.25, 1e-2, 1e-5])
def test_chebyshev_meets_its_tolerance_whatever_else_is_in_the_batch(tolerance):
    values = torch.stack([torch.linspace(1, top, 50, dtype=torch.float64) for top in (1, 4, 100)])

    def solve(rows):
        return chebyshev(rows.mul, torch.clone, rows[:, :1], rows[:, -1:], tolerance)(torch.ones_like(rows))

    assert (solve(values) * values - 1).abs().max() <= tolerance
    torch.testing.assert_close(solve(values)[1:2], solve(values[1:2]))


def test_the_rough_laplacian_is_exact_on_long_waves_and_of_the_right_size_on_all():
    inverse = InverseLaplacian(Grid((20, 17), (1.0, 1.0), (False, False)))
    f = torch.randn(18, 15, dtype=torch.float64, generator=generator(0))
    smooth = inverse(inverse(inverse(f)))
    assert distance(inverse.roughly(smooth), inverse(smooth)) < 1e-4
    assert distance(inverse.roughly(f), inverse(f)) < 0.2


@pytest.mark.parametrize("name", ["ns", "rd2"])
def test_an_estimate_on_a_coarser_grid_is_near_the_full_solve(name):
    problem = built_in(name, (128, 128))
    x, y = (
        2 * math.pi * axis.float()[None] / side
        for axis, side in zip(problem.grid.mesh(), problem.grid.size, strict=True)
    )
    wave, patch = (x + 1).sin() * (2 * y).cos(), ((x - 3).abs().maximum((y - 3).abs()) < 1).float()
    fields = {"w0": wave + 0.3 * (5 * x).cos(), "Du": 0.16 + 0.03 * wave, "Dv": 0.08 - 0.01 * wave}
    fields |= {"u0": 1 - patch / 2, "v0": patch / 4}
    solved, estimated = problem.solve(fields, {}), problem.solve_estimate(fields, {})
    assert all(0 < distance(estimated[field], solved[field]) < 0.01 for field in problem.outputs)
