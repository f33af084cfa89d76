"""Tries other lengths of the Hamiltonian chains: `python -m benchmarks.chain_lengths`, in about 35 minutes.

The validation cases are membranes as in `published_posterior`, with their inclusions elsewhere. They have no published
mean, so the loss is how far a run's mean lies from the other runs', which unsettled chains and few draws both raise.
"""

import warnings
from pathlib import Path

import numpy as np
import torch

from benchmarks.alternatives import each, report, trying
from benchmarks.published_posterior import CELLS, NOISE, Membrane, recover, trained

CASES = 4
LENGTHS = [
    *each("inference.simulated.chains.MOST_ADAPTING", 50, 280),
    *each("inference.simulated.chains.LONG_CHAIN", 250, 600),
]


def readings(seed: int) -> np.ndarray:
    rng, theta = np.random.default_rng(seed), torch.ones(1, CELLS, CELLS)
    for value in (0.1, 10):
        i, j = rng.integers(CELLS - 1, size=2)
        theta[0, i : i + 2, j : j + 2] = value
    return rng.normal(Membrane((CELLS, CELLS)).measure({"log_theta": theta.log()}, {})["u"][0].numpy(), NOISE)


def losses(prior: Path, values: np.ndarray) -> list[dict[str, float]]:
    means = [recover(prior, values, seed, quiet=True).mean["log_theta"] for seed, _ in enumerate(trying(LENGTHS))]
    return [{"distance": np.abs(own - (sum(means) - own) / (len(means) - 1)).mean()} for own in means]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    prior = trained()
    report("Chains", [losses(prior, readings(seed)) for seed in range(CASES)], LENGTHS)
