"""The exact posterior of Gaussian inputs, by Hamiltonian chains through a simulator that has a gradient."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pgd.diffusion import SMC, GuidedModel
from pgd.diffusion.proposals.hamiltonian import Annealed, Hamiltonian
from pgd.errors import require
from pgd.inference.method import Ensemble
from pgd.inference.prior import Prior
from pgd.inference.simulated.method import Simulated
from pgd.inference.simulated.sensing import Sensing
from pgd.numerics import CaseNoise

LEAPS = 20  # of a move; at a usual length of 0.15, they turn the prior's coordinates half a circle
ADAPTING = 0.7  # of the moves; the rest leave the posterior exactly as it is
MOST_ADAPTING = 160  # moves; on validation membranes, 50 did worse and 280 no better
COOLING = 0.85  # of those, in which the likelihood reaches its full power
LONG_CHAIN = 400  # moves, that a chain gets before a large budget starts more chains; 250 did worse, 600 no better
LEAST_CHAINS = 8  # so that they can find several modes, and learn the mass together
ENDS = 3  # solves for each draw: of its chain's first state, of the draw, and of its trajectory
LEAST_MOVES = 12  # with fewer, the lengths of the leaps have no time to adapt


def _move(unknowns: int) -> int:
    """The solves of a move, with its backward passes."""
    return (2 + unknowns) * (LEAPS + 1)


@dataclass(kw_only=True)
class Chains(Simulated):
    """Chains that are annealed from the prior, and then go on at the posterior.

    Each draw is the end of its own chain. If they may be `shared`, fewer and longer chains give several draws each.
    """

    name = "hamiltonian"
    solves: int
    shared: bool = False

    @staticmethod
    def least_solves(draws: int, unknowns: int) -> int:
        return min(draws, LEAST_CHAINS) * LEAST_MOVES * _move(unknowns) + draws * ENDS

    def run(self, prior: Prior, sensing: Sensing, noise: CaseNoise) -> Ensemble:
        unknowns, fit, inputs = sensing.unknowns, sensing.batch.fit, len(sensing.problem.inputs)
        covariance = prior.remember("inputs", lambda: fit.covariance.of_channels(range(inputs), prior.diffusion.cases))

        def state(z: Tensor) -> tuple[Tensor, Tensor]:
            white, scores = z.split([fit.mean[:inputs].numel(), unknowns], 1)
            outputs = z.new_zeros(len(z), *fit.mean[inputs:].shape)
            return torch.cat([covariance.from_white(white), outputs], 1), scores

        def log_density(z: Tensor) -> Tensor:
            misfit = sensing.predict(*state(z)) - sensing.values
            return -0.5 * (misfit / sensing.noise).square().sum(1)

        needed, all_moves = (
            self.least_solves(self.draws, unknowns),
            (self.solves - self.draws * ENDS) // _move(unknowns),
        )
        require(self.solves >= needed, f"Chains for {self.draws} draws need --solves {needed}. Or lower --draws.")
        count = min(self.draws, max(LEAST_CHAINS, all_moves // LONG_CHAIN)) if self.shared else self.draws
        chains, moves = CaseNoise(noise.generators, count), all_moves // count
        adapting = min(int(ADAPTING * moves), MOST_ADAPTING)
        kept = np.linspace(moves - adapting - 1, -1, math.ceil(self.draws / count), endpoint=False).round().astype(int)
        require(len(set(kept)) == len(kept), f"{self.draws} draws need more --solves. Or lower --draws.")
        z = chains.normal(fit.mean.new_zeros(1, fit.mean[:inputs].numel() + unknowns))
        first = sensing.read(sensing.solved(*state(z)))
        sensing.set_least_noise(first)
        squares = ((first - sensing.values) / sensing.noise).square().sum(1)
        levels = chain_levels(
            float((squares - squares.nanmedian()).abs().nanmean() or squares.nanmean()), moves, adapting
        )
        proposal = Hamiltonian(LEAPS, set(kept.tolist()))
        model = GuidedModel(lambda x, _: x, Annealed(log_density), chains.cases, count)
        on_step = partial(sensing.batch.on_progress, 1 / (len(levels) - 1))
        SMC(proposal, limit=math.inf).run(model, z, levels, chains, on_step)
        ensemble = sensing.ensemble(*state(torch.cat(proposal.states)[-self.draws :]))
        ensemble.ess = z.new_ones(self.draws, 1)
        ensemble.diagnostics["acceptance"] = float(np.mean(proposal.accepted))
        return ensemble


def chain_levels(spread: float, moves: int, adapting: int) -> list[float]:
    """One for each move. At the first, a `spread` of the squared misfits leaves all draws of the prior likely."""
    powers = np.geomspace(1 / max(spread, 2), 1, int(COOLING * adapting))[:-1]
    cooling = np.sqrt(1 / powers - 1).tolist()
    # The proposal adapts while the level falls, however little; near zero, the power is 1.
    settling = np.linspace(2e-4, 1e-4, adapting - len(cooling) + 1)[:-1].tolist()
    return [*cooling, *settling, *[1e-4] * (moves - adapting), 0.0]
