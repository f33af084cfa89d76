"""The SMC loop on the coefficients of a modal prior."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from pgd.diffusion import SMC, GuidedModel, Populations, Resampler, Target, Tempered, Weighting, noise_levels
from pgd.diffusion.guidance.covariance import CovarianceGuidance
from pgd.diffusion.proposals import WeightedBridge
from pgd.gaussian import condition
from pgd.gaussian.low_rank import LowRankCovariance
from pgd.numerics import CaseNoise
from pgd.numerics.eigenvectors import settled_basis, signed_eigh
from pgd.observation import Observation

if TYPE_CHECKING:
    from pgd.modal.model import ModalPrior

CHUNK = 4096  # particles at once; the network is tiny
WEAKEST_READING = 1e-12  # of the information, as a share of the greatest; the rounding of float64
SIGMA_MAX = 10.0  # in standard deviations of the first mode, which it drowns
QUICK_STEPS = 24  # for trials and screening, which need only a mean and the evidence
UNLIKE_TRAINING = 0.01  # the chance of a case outside the training range: 2 in 200, for one parameter and 200 cases
JITTER = 1e-7  # as for direct draws


def quick_population(modal: "ModalPrior", observation: Observation, noise: CaseNoise) -> Populations:
    """In few steps, for trials and screening."""
    levels, weighting = noise_levels(QUICK_STEPS, SIGMA_MAX, modal.sigma_min), Tempered(1, True, noise.particles)
    return sample_coefficients(modal, observation, JITTER, noise, levels, weighting, Resampler())


def sample_coefficients(
    modal: "ModalPrior",
    observation: Observation,
    jitter: float,
    noise: CaseNoise,
    levels: list[float],
    weighting: Weighting | None,
    resampler: Resampler,
) -> Populations:
    """A population of coefficients `(particle, K)` for each case of the `observation`."""
    axes, readings = equivalent_readings(modal, observation, jitter)
    variance = modal.denoiser.variance
    covariance = LowRankCovariance(axes[:, None], variance, variance.new_zeros(()))

    def denoise(turned: Tensor, sigma: float) -> Tensor:
        return (modal.denoiser(turned[:, 0] @ axes.T, sigma) @ axes)[:, None]

    guidance = CovarianceGuidance().towards(Target(readings, covariance, levels))
    model = GuidedModel(denoise, guidance, noise.cases.to(axes.device), CHUNK)
    start = covariance.colour(noise.normal(axes[:1, None]), levels[0])
    populations = SMC(WeightedBridge(), weighting, resampler, limit=torch.inf).run(model, start, levels, noise)
    if isinstance(weighting, Tempered):
        populations = weighting.repaid(populations)
    return replace(populations, particles=populations.particles[:, :, 0] @ axes.T)


def equivalent_readings(modal: "ModalPrior", observation: Observation, jitter: float) -> tuple[Tensor, Observation]:
    """Orthonormal `axes (K, K)`, and at most `K` independent readings of `z @ axes` that say as much as all `M`.

    With `y = G' z + e`, where `e` has the covariance `N` of the remainder and the noise, the axes are the eigenvectors
    of the information `G N^-1 G'`. So the particles cost the same for any number of readings.
    """
    seen = modal.read(observation)
    weighted = condition(modal.remainder, observation, jitter).solve(seen)
    information, axes = signed_eigh(weighted @ seen.T)
    axes[:, : -len(observation)] = settled_basis(axes[:, : -len(observation)])  # no reading sees these
    read = torch.arange(len(seen), device=seen.device)[-len(observation) :]
    information = information[read].clamp(min=WEAKEST_READING * (1 + information[-1]))
    values, nodes = observation.values @ weighted.T @ axes[:, read] / information, read[:, None]
    parts = 0 * read, nodes.double(), nodes, torch.ones_like(nodes).double(), information.rsqrt(), values
    return axes.float(), Observation((1, len(seen)), *parts)
