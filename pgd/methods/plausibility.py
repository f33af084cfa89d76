"""Warnings for readings that the prior cannot explain."""

import torch
from torch import Tensor

from pgd.methods.batch import Batch

TOO_FAR, TOO_SMALL, POOR_FIT = 5.0, 0.02, 0.5
FEW_READINGS = 8


def rms(values: Tensor) -> float:
    return values.double().square().mean().sqrt().item()


def reading_warnings(batch: Batch, node_variance: Tensor) -> list[str]:
    """Compares the size of one case's readings with what the prior expects at the same places."""
    sensors, messages = batch.sensors, []
    variance = sensors.read(node_variance[None])[0] + sensors.noise**2 + 1e-4
    mean = (batch.mean / batch.scale)[0]
    for channel, block in sensors.blocks.items():
        name, values, spread = batch.problem.fields[channel], batch.values[0, block], rms(variance[block].sqrt())
        distance, size = rms(values) / spread, rms(values + mean[block]) / rms(torch.sqrt(mean**2 + variance)[block])
        if distance > TOO_FAR:
            cause = f"they lie {distance:.3g} standard deviations from its mean"
        elif size < TOO_SMALL and len(values) >= FEW_READINGS and spread > 0.1:
            cause = f"they are {size:.2g} times the size that it expects"
        else:
            continue
        messages.append(f"The prior cannot explain the readings of {name}: {cause}. Check their units.")
    return messages


def sample_warnings(batch: Batch, draws: Tensor, misfit: Tensor) -> list[str]:
    """`draws (draw, C, X, Y)` and their `misfit (draw, M)`, both normalised."""
    messages = []
    for channel, name in enumerate(batch.problem.fields):
        block = batch.sensors.blocks.get(channel)
        if (size := rms(draws[:, channel])) > TOO_FAR:
            cause = f"samples of {name} lie {size:.3g} standard deviations from its mean"
        elif block and (missed := rms(misfit[:, block])) > POOR_FIT + 2 * rms(batch.sensors.noise[block]):
            cause = f"samples miss the readings of {name} by {missed:.2g} of its standard deviation"
        else:
            continue
        messages.append(
            f"The prior cannot explain the readings: {cause}. Check units, positions, --noise and any weights."
        )
    return messages
