"""How far out an archive's own cases lie, so that readings are judged against those and not against a Gaussian."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgd.gaussian import Gaussian, condition
from pgd.inference import Prior
from pgd.observation import Readings
from pgd.screening.outliers import FAULTY, robust_std

SENSORS = (16, 64, 256)  # the tail of any other number is interpolated
LAYOUTS = 6  # of each; with 128 cases, enough for a 95th percentile
JITTER = 1e-4


def measure_tails(prior: Prior, gaussian: Gaussian, cases: Tensor) -> dict[str, Any]:
    """From normalised `cases` that the `gaussian` has not seen, read at random nodes.

    Each case has a largest leave-one-out error, in standard deviations. The `tail` puts the threshold of a fault as
    far beyond the 95th percentile of those as that lies beyond their median, in ratio. `size` is the most that any
    case's typical anomaly reaches, in the prior's standard deviations.
    """
    (mean, covariance), rng, measured = gaussian, np.random.default_rng(0), {}
    positions, std = prior.grid.positions().numpy(), covariance.diagonal().sqrt()
    for channel, name in enumerate(prior.fields):
        varying, tails = prior.fit.varying[channel].flatten().nonzero()[:, 0].numpy(), []
        if len(varying) < 2 * SENSORS[0]:
            continue
        anomalies = (cases[:, channel] - mean[channel]).flatten(1).nan_to_num().double()
        for count in (count for count in SENSORS if 2 * count <= len(varying)):
            largest = []
            for _ in range(LAYOUTS):
                nodes = rng.choice(varying, count, replace=False)
                sites = Readings(np.full(count, channel), positions[nodes], *np.zeros((2, count)))
                posterior = condition(covariance, prior.fit.observe([sites], prior.grid), JITTER)
                errors, variances = posterior.leave_one_out(anomalies[:, nodes])
                scores = (errors.abs() / variances.sqrt()).numpy()
                largest += list(scores.max(1) / np.maximum(robust_std(scores, 1), 1))
            median, high = np.quantile(largest, [0.5, 0.95]) + 1e-9
            tails.append([count, float(np.clip(high**2 / median / FAULTY, 1, 1e3))])
        sizes = robust_std(
            (anomalies / std[channel].flatten().clamp(min=1e-6))[:, torch.from_numpy(varying)].numpy(), 1
        )
        measured[name] = {"tail": tails, "size": float(sizes.max())}
    return measured
