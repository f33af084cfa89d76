"""The exact posterior of Darcy's coefficient from a few noisy readings of `u`, by long pCN chains.

The chains move the leading cosine coefficients of the Gaussian field whose sign is `a`, and solve on a coarser grid.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from scipy.ndimage import map_coordinates
from torch import Tensor

from benchmarks.common import FOLDER
from data_gen.random_fields import cosine_spectrum
from pgd import FieldDataset
from pgd.commands.cli import keep_freed_memory
from pgd.inference.cases import Case, Readings
from pgd.observation import observe
from pgd.pdes import built_in
from pgd.pdes.darcy import Darcy
from pgd.storage.files import atomic
from pgd.storage.presets import problem_preset

NODES, COARSE, MODES, LATTICE, NOISE = 128, 64, 48, 4, 3e-4
CHAINS, STEPS, THINNING, ACCEPTANCE = 12, 6000, 10, 0.25
TOLERANCE = 5e-3
"""Of the solver. It leaves errors of a few hundredths of the noise."""
CASES = {"validation": 6, "test": 14}


def pcn(
    log_likelihood: Callable[[Tensor], Tensor],
    statistic: Callable[[Tensor], Tensor],
    shape: tuple[int, ...],
    steps: int,
    source: torch.Generator,
) -> Tensor:
    """Each chain's average of `statistic`, for states `shape = (chain, size)` with a standard normal prior.

    The likelihood is annealed in over the first sixth of the steps, and the step is adapted over the first quarter.
    """
    state, step = torch.randn(shape, generator=source), torch.full((shape[0], 1), 0.5)
    current, total, kept = log_likelihood(state), torch.zeros(()), 0
    for number in range(steps):
        proposal = (1 - step**2).sqrt() * state + step * torch.randn(shape, generator=source)
        proposed, power = log_likelihood(proposal), min(1, 6 * (number + 1) / steps) ** 3
        accepted = torch.rand(shape[0], generator=source).log() < power * (proposed - current)
        state, current = torch.where(accepted[:, None], proposal, state), torch.where(accepted, proposed, current)
        if 4 * number < steps:
            step = (step * (0.05 * (accepted[:, None].float() - ACCEPTANCE)).exp()).clamp(max=1)
        elif number % THINNING == 0:
            total, kept = total + statistic(state), kept + 1
    return total / kept


def lattice_case(split: str, index: int) -> tuple[Case, np.ndarray]:
    """Noisy readings of `u` on a jittered lattice, and the true `a`."""
    a, u = FieldDataset(f"data/darcy_{split}.h5")[index].numpy()
    rng, count = np.random.default_rng([list(CASES).index(split), index]), LATTICE**2
    points = (np.indices((LATTICE, LATTICE)).reshape(2, -1).T + rng.uniform(0.25, 0.75, (count, 2))) / LATTICE
    values = map_coordinates(u, points.T * (NODES - 1), order=1) + NOISE * rng.standard_normal(count)
    return Case(index, str(index), Readings(np.ones(count, int), points, values, np.full(count, NOISE))), a


def probabilities(split: str, index: int) -> np.ndarray:
    """Each chain's probability of the upper value, `(chain, x, y)`. Finished cases are kept on disk."""
    path = FOLDER / "chains" / f"{split}-{index}.npy"
    if not path.exists():
        with atomic(path) as scratch, scratch.open("wb") as file:
            np.save(file, _run(lattice_case(split, index)[0]))
    return np.load(path)


@torch.inference_mode()
def _run(case: Case) -> np.ndarray:
    problem, readings = cast(Darcy, built_in("darcy", (COARSE, COARSE))), case.readings
    spectrum = torch.tensor(cosine_spectrum((NODES, NODES), **problem_preset("darcy")["recipe"]["spectrum"])).float()
    beyond = ((spectrum.square().sum() - spectrum[:MODES, :MODES].square().sum()) / NODES**2).sqrt()
    values = torch.tensor(readings.value).float()
    sensors = observe(replace(readings, field=0 * readings.field), problem.grid, torch.ones(1, COARSE, COARSE).bool())

    def level(white: Tensor, nodes: int) -> Tensor:
        basis = (torch.pi / NODES * (torch.linspace(0, NODES - 1, nodes)[:, None] + 0.5) * torch.arange(MODES)).cos()
        basis *= torch.where(torch.arange(MODES) > 0, 2 / NODES, 1 / NODES).sqrt()
        return basis @ (spectrum[:MODES, :MODES] * white.view(-1, MODES, MODES)) @ basis.T

    def log_likelihood(white: Tensor) -> Tensor:
        a = torch.where(level(white, COARSE) >= 0, problem.constants["high"], problem.constants["low"])
        u = problem._solve(a, TOLERANCE)
        return -0.5 * ((sensors.read(u[:, None]) - values) / NOISE).square().sum(1)

    def upper(white: Tensor) -> Tensor:
        return torch.special.ndtr(level(white, NODES) / beyond)

    return pcn(log_likelihood, upper, (CHAINS, MODES**2), STEPS, torch.Generator().manual_seed(case.index)).numpy()


if __name__ == "__main__":
    keep_freed_memory()
    for name in sys.argv[1:] or CASES:
        for number in range(CASES[name]):
            p, truth = probabilities(name, number).mean(0), lattice_case(name, number)[1]
            brier = np.mean((p - (truth > truth.min())) ** 2)
            print(f"{name} {number}: mean p (1 - p) {np.mean(p * (1 - p)):.4f}, Brier {brier:.4f}", flush=True)
