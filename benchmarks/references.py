"""Reference posteriors of the problems in `own_pdes`, under each generator's own prior: `N(0, I)` on its latent."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from torch import Tensor

from benchmarks.own_pdes import N
from pgd.diffusion import SMC, GuidedModel
from pgd.diffusion.proposals.hamiltonian import Annealed, Hamiltonian
from pgd.inference.simulated.chains import chain_levels
from pgd.numerics import CaseNoise, generator

LogLikelihood = Callable[[Tensor], Tensor]
SWEEPS = 4  # of Metropolis moves after each resampling
MOVES = 70  # of each Hamiltonian chain


def by_tempering(log_likelihood: LogLikelihood, size: int, draws: int, seed: int, particles: int) -> Tensor:
    """For a few numbers. Each round keeps half the ESS, and moves go along differences of other particles."""
    source = generator(seed)
    z = torch.randn(2 * particles, size, generator=source)
    values, power = log_likelihood(z).double(), 0.0
    while power < 1:

        def spare(rise: float, values: Tensor = values) -> float:
            return float(1 / (rise * values).softmax(0).square().sum()) - particles / 2

        rise = 1 - power if spare(1 - power) > 0 else scipy.optimize.brentq(spare, 0, 1 - power)
        rows = torch.multinomial((rise * values).softmax(0), particles, True, generator=source)
        z, values, power = z[rows], values[rows], 1.0 if rise == 1 - power else power + rise
        for _ in range(SWEEPS * (2 if power == 1 else 1)):
            one, other = (z[torch.randperm(particles, generator=source)] for _ in range(2))
            length = 0.03 ** torch.rand(particles, 1, generator=source)
            trial = z + length * (one - other + 0.05 * torch.randn(z.shape, generator=source))
            found = log_likelihood(trial).double()
            gain = power * (found - values) + (z.square() - trial.square()).sum(1) / 2
            moved = torch.rand(particles, generator=source).log() < gain
            z, values = trial.where(moved[:, None], z), found.where(moved, values)
    return z[torch.randperm(particles, generator=source)[:draws]]


def by_chains(log_likelihood: LogLikelihood, size: int, draws: int, seed: int) -> Tensor:
    """For many numbers. It needs a gradient."""
    noise = CaseNoise([generator(seed)], draws)
    z = noise.normal(torch.zeros(1, size))
    levels = chain_levels(float(2 * log_likelihood(z).std()), MOVES, int(0.7 * MOVES))
    model = GuidedModel(lambda x, _: x, Annealed(log_likelihood), noise.cases, draws)
    return SMC(Hamiltonian(20), limit=math.inf).run(model, z, levels, noise).draw(noise)


class _Inverse(torch.autograd.Function):
    """Solves with a symmetric matrix, whose banded Cholesky factors are given."""

    @staticmethod
    def forward(context: Any, loads: Tensor, roots: list[np.ndarray]) -> Tensor:
        context.roots, pairs = roots, zip(roots, loads.flatten(1).numpy(), strict=True)
        solutions = [scipy.linalg.cho_solve_banded((root, True), load, check_finite=False) for root, load in pairs]
        return torch.from_numpy(np.array(solutions)).view_as(loads)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        return _Inverse.forward(context, gradient, context.roots), None


def channels_pressure(log_k: Tensor) -> Tensor:
    """`Channels.solve` with a gradient: that of one Newton step from the solution."""
    k, pad = log_k.clamp(-4, 4).double().exp(), torch.nn.functional.pad
    along_x, along_y = 2 / (1 / k[:, 1:] + 1 / k[:, :-1]), 2 / (1 / k[..., 1:] + 1 / k[..., :-1])
    wall, source = torch.zeros_like(k), torch.zeros_like(k)
    wall[:, [0, -1]], source[:, 0], source[:, N // 2, N // 2] = 2 * k[:, [0, -1]], 2 * k[:, 0], -0.5
    below, beside = pad(along_x, (0, 0, 0, 1)), pad(along_y, (0, 1))
    bands = k.new_zeros(len(k), N + 1, N, N)
    bands[:, 0], bands[:, 1], bands[:, N] = (
        wall + below + beside + below.roll(1, 1) + beside.roll(1, 2),
        -beside,
        -below,
    )
    roots = [
        scipy.linalg.cholesky_banded(one, lower=True, check_finite=False) for one in bands.detach().flatten(2).numpy()
    ]
    p = _Inverse.apply(source.detach(), roots)
    flux_x, flux_y = pad(along_x * p.diff(dim=1), (0, 0, 1, 1)), pad(along_y * p.diff(dim=2), (1, 1))
    return p + _Inverse.apply(source - wall * p + flux_x.diff(dim=1) + flux_y.diff(dim=2), roots)
