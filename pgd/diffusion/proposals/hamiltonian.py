"""Moves that leave the posterior exactly as it is, for a prior that is `N(0, I)`.

The particles are the white coordinates `z (B, d)` of Gaussian inputs. At level `s` the likelihood has the power
`1 / (1 + s^2)`, so the loop's falling levels anneal from the prior to the posterior.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import cast

import torch
from torch import Tensor

from pgd.diffusion.guidance import Denoise, Evaluation, Guidance, GuidedModel
from pgd.diffusion.guidance.regression import FAILED
from pgd.diffusion.proposals.base import Move, Proposal
from pgd.numerics import CaseNoise

ACCEPTANCE = 0.7  # that the step's length aims at; the usual aim for Hamiltonian moves
SHARED_ACCEPTANCE = 0.8  # for a chain that gives several draws, where a refused move may repeat one
GRADIENTS = 384  # the latest, from which the mass is estimated
MASS = 0.25  # of the gradients' covariance, which overstates the stiffness until the chains settle; from validation
FIRST_LENGTH = 0.1  # of a leap, before it adapts
LONGEST = 1.0  # a leap then turns the prior's coordinates by a radian; more would only wrap round
LEAST_STIFFNESS = 0.3  # of an axis, beside the prior's 1, for it to get a mass of its own
SETTLING = 0.01  # the level below which the likelihood has its full power
STRAGGLING = 20.0  # in log-likelihood below the median chain, beyond six times their usual distance from it
WILD = 0.05  # a move with lower odds has left the posterior, and its gradients say nothing of the mass


@dataclass
class Annealed(Guidance):
    """`log_density(z)` is the whole log-likelihood `(B,)`, and is differentiable. `denoised` carries it, unraised."""

    log_density: Callable[[Tensor], Tensor]

    def evaluate(self, denoise: Denoise, x: Tensor, sigma: float, cases: Tensor, guide: bool) -> Evaluation:
        with torch.enable_grad():
            value = self.log_density(x := x.detach().requires_grad_())
            gradient = torch.autograd.grad(value.nansum(), x)[0].nan_to_num(0, 0, 0)
        value = value.detach().nan_to_num(FAILED, neginf=FAILED)
        return Evaluation(value, value / (1 + sigma**2), gradient / (1 + sigma**2))


@dataclass
class Hamiltonian(Proposal):
    """`leaps` steps of Hamiltonian dynamics, and a Metropolis test. The prior's part is a rotation, and exact.

    The mass is `I + MASS Cov(gradient of l)`, over the latest moves. It and each particle's `lengths` of a leap adapt
    while the level falls, and are then fixed. `accepted` holds the mean odds of each move from then on, and
    `states` the particles after every move whose number, counted from there, is among those to `keep`.
    """

    leaps: int
    keep: Collection[int] = ()
    states: list[Tensor] = field(default_factory=list)
    lengths: Tensor | None = None
    gradients: Tensor | None = None
    accepted: list[float] = field(default_factory=list)

    def step(
        self, model: GuidedModel, x: Tensor, here: Evaluation | None, s: float, t: float, noise: CaseNoise
    ) -> Move:
        assert here is not None and here.direction is not None
        adapting = s > t > 0
        if self.lengths is None or adapting:
            self._adapt_mass(here.direction * (1 + s**2) ** 0.5, s)
        lengths = x.new_full((len(x), 1), FIRST_LENGTH) if self.lengths is None else self.lengths
        chance = noise.uniform().to(x).view(-1, 1), noise.uniform().to(x).flatten()
        length, axes, frequency = lengths * (0.5 + chance[0]), self._axes, self._frequencies

        def scaled(v: Tensor, rest: Tensor | float, along: Tensor) -> Tensor:
            return rest * v + ((v @ axes.T) * (along - rest)) @ axes

        # `p` is the momentum over the root of the mass. The prior turns it and `z` at each axis's frequency.
        turn = length.cos(), (length * frequency).cos()
        swap = length.sin(), (length * frequency).sin()
        z, p, there = x, noise.normal(x), here
        energy = (z.double().square().sum(1) + p.double().square().sum(1)) / 2 - here.log_likelihood
        seen = []
        for _ in range(self.leaps):
            p = p + length / 2 * scaled(cast(Tensor, there.direction), 1.0, frequency)
            z, p = scaled(z, *turn) + scaled(p, *swap), scaled(p, *turn) - scaled(z, *swap)
            there = model.evaluate(z, s, guide=True)
            p = p + length / 2 * scaled(cast(Tensor, there.direction), 1.0, frequency)
            seen.append(cast(Tensor, there.direction) * (1 + s**2) ** 0.5)
        gain = energy - (z.double().square().sum(1) + p.double().square().sum(1)) / 2 + there.log_likelihood
        odds = gain.nan_to_num(-math.inf).clamp(max=0).exp().to(x)
        moved = chance[1] < odds
        if adapting:
            aim = SHARED_ACCEPTANCE if len(self.keep) > 1 else ACCEPTANCE
            self.lengths = (lengths * (0.5 * (odds[:, None] - aim)).exp()).clamp(max=LONGEST)
            self._remember(torch.cat([gradient[odds > WILD] for gradient in seen[1::2]]))
        else:
            self.lengths = lengths
            self.states += [z.where(moved[:, None], x)] * (len(self.accepted) in self.keep)
            self.accepted.append(float(odds.mean()))
        if adapting and s < SETTLING:
            return Move(
                self._without_stragglers(
                    z.where(moved[:, None], x), there.log_likelihood.where(moved, here.log_likelihood)
                )
            )
        # A move that keeps its level's posterior changes no weight.
        return Move(z.where(moved[:, None], x), log_ratio=(here.log_likelihood - there.log_likelihood) * moved)

    def _without_stragglers(self, z: Tensor, log_likelihood: Tensor) -> Tensor:
        """A chain that is stuck far from the readings starts again from another. Later moves part the two."""
        behind = log_likelihood.median() - log_likelihood
        stuck, rows = behind > STRAGGLING + 6 * behind.abs().median(), torch.arange(len(z), device=z.device)
        rows[stuck] = rows[~stuck][: int(stuck.sum())]
        self.lengths = cast(Tensor, self.lengths)[rows]
        return z[rows]

    def _remember(self, gradients: Tensor) -> None:
        earlier = [] if self.gradients is None else [self.gradients]
        self.gradients = torch.cat([gradients, *earlier])[:GRADIENTS]

    def _adapt_mass(self, gradients: Tensor, s: float) -> None:
        self._remember(gradients)
        assert self.gradients is not None
        rows = self.gradients.double() / ((1 + s**2) * len(self.gradients)) ** 0.5
        # A chain that has not settled has far larger gradients, which would slow all the others.
        norms = rows.norm(dim=1, keepdim=True).clamp(min=1e-30)
        rows = rows * (norms.median() / norms).clamp(max=1)
        variance, vectors = torch.linalg.eigh(rows @ rows.T)
        stiff = variance > max(LEAST_STIFFNESS, 1e-6 * float(variance[-1]))
        self._axes = (vectors[:, stiff] * variance[stiff].rsqrt()).T.matmul(rows).to(gradients)
        self._frequencies = (1 + MASS * variance[stiff]).rsqrt().to(gradients)
