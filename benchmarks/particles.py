"""Samplers against the exact posterior of Darcy's inverse problem from 16 noisy readings, at like cost."""

import sys
from typing import Any

import numpy as np

import pgd
from benchmarks.chains import CASES, lattice_case, probabilities
from benchmarks.common import publish
from pgd.commands.cli import keep_freed_memory
from pgd.inference.auto import choose_settings
from pgd.inference.engine import Engine
from pgd.reporting.tables import Table, mean_of

DRAWS = 16
SAMPLERS: dict[str, dict[str, Any]] = {
    "auto": {},
    "one particle": {"particles": 1, "krylov": 4},
    "one particle, four times the steps": {"particles": 1, "krylov": 4, "steps": 40},
    "gaussian": {"sampler": "gaussian"},
}


def judge(split: str, **options: Any) -> list[Any]:
    """The mean squared distance from the chains' probabilities less the sampling error of both, the ratio of the mean
    `p (1 - p)` to theirs, and the denoiser calls a draw.
    """
    prior, found = pgd.load_prior("darcy"), []
    for index in range(CASES[split]):
        case, chains = lattice_case(split, index)[0], probabilities(split, index)
        settings = choose_settings(
            prior.problem(), "inverse", prior, case.readings, draws=DRAWS, antithetic=False, **options
        )
        ours, exact = Engine(prior, prior.problem(), settings)([case])[0].probability["a"], chains.mean(0)
        variance, their_error = ours * (1 - ours) * DRAWS / (DRAWS - 1), chains.var(0, ddof=1) / len(chains)
        distance = (ours - exact) ** 2 - variance / DRAWS - their_error
        found.append([distance.mean(), variance.mean(), (exact * (1 - exact) + their_error).mean()])
    distances, own, theirs = np.array(found, float).T
    ratio = own.mean() / theirs.mean()
    spread = mean_of((ratio + (own - ratio * theirs) / theirs.mean()).tolist())
    return [
        str(mean_of(distances.tolist())),
        str(spread),
        settings.steps * settings.particles * settings.stepping,
    ]


if __name__ == "__main__":
    keep_freed_memory()
    rows = [[name, *judge(sys.argv[1] if sys.argv[1:] else "test", **options)] for name, options in SAMPLERS.items()]
    publish(
        "particles", Table("Particles", ["sampler", "distance", "p (1 - p) over theirs", "denoiser calls a draw"], rows)
    )
