"""Warnings for readings that the prior cannot explain."""

import numpy as np
import torch
from torch import Tensor

from pgd.inference.batch import Batch
from pgd.inference.prior import Prior
from pgd.numerics import CaseNoise, generator

TOO_FAR = 5.0  # standard deviations, in RMS, which no Gaussian case comes near
TOO_SMALL = 0.02  # of the expected size; a change of units is usually a factor of 100 or more
POOR_FIT = 0.5  # standard deviations by which draws may miss their readings, beyond the noise
FEW_READINGS = 8  # fewer may all be small by chance
PRIOR_DRAWS = 32  # enough for a variance within a quarter


def rms(values: Tensor | np.ndarray) -> float:
    return torch.as_tensor(values).double().square().mean().sqrt().item()


def reading_warnings(prior: Prior, batch: Batch) -> list[str]:
    """Compares the size of one case's readings with what the prior expects at the same places."""
    observation, messages = batch.observation, []
    draws = prior.remember("draws", lambda: batch.fit.covariance.draws(CaseNoise([generator(0)], PRIOR_DRAWS)))
    variance = observation.read(draws).square().mean(0) + observation.noise**2 + 1e-4
    mean = observation.read(batch.fit.mean[None])[0] / batch.scale
    variance, mean, readings = variance.cpu(), mean.cpu(), batch.values[0].cpu()
    for channel, block in observation.blocks.items():
        name, values, std = batch.problem.fields[channel], readings[block], rms(variance[block].sqrt())
        distance, size = rms(values) / std, rms(values + mean[block]) / rms(torch.sqrt(mean**2 + variance)[block])
        if distance > TOO_FAR:
            cause = f"they lie {distance:.3g} standard deviations from its mean"
        elif size < TOO_SMALL and len(values) >= FEW_READINGS and std > 0.1:
            cause = f"they are {size:.2g} times the size that it expects"
        else:
            continue
        messages.append(f"The prior cannot explain the readings of {name}: {cause}. Check their units.")
    return messages


def sample_warnings(batch: Batch, draws: Tensor, misfit: Tensor) -> list[str]:
    """`draws (draw, C, X, Y)` and their `misfit (draw, M)`, both normalised."""
    messages, draws, misfit, noise = [], draws.cpu(), misfit.cpu(), batch.observation.noise.cpu()
    for channel, name in enumerate(batch.problem.fields):
        block = batch.observation.blocks.get(channel)
        if (size := rms(draws[:, channel])) > TOO_FAR:
            cause = f"samples of {name} lie {size:.3g} standard deviations from its mean"
        elif block and (missed := rms(misfit[:, block])) > POOR_FIT + 2 * rms(noise[block]):
            cause = f"samples miss the readings of {name} by {missed:.2g} of its standard deviation"
        else:
            continue
        messages.append(
            f"The prior cannot explain the readings, or the guidance is too weak or too strong: {cause}. "
            "Check units, positions, --noise and any weights."
        )
    return messages
