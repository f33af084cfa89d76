"""How particles are weighted. Each function gives float64 logs, one a particle."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from pgd.diffusion.proposals import Move
from pgd.diffusion.resampling import RESAMPLING, Resampler, effective_share
from pgd.errors import PgdError

if TYPE_CHECKING:
    from pgd.diffusion.smc import Populations

__all__ = ["RESAMPLING", "Resampler", "Weighting", "effective_share"]


@dataclass
class Weighting:
    """How particles are weighted. A new one defines `increment`, and perhaps `initial`.

    With `l` the guidance's log-likelihood, a move adds `tempering (l(x', t) - l(x, s))` to the log-weight. That is the
    paper's pBS. If `corrected`, the move's density is allowed for too, which is TDS.
    """

    tempering: float = 1.0
    corrected: bool = False

    def initial(self, log_likelihood: Tensor) -> Tensor:
        """The log-weights `(B,)` at the first noise level."""
        return self.tempering * log_likelihood

    def increment(self, before: Tensor, after: Tensor, move: Move) -> Tensor:
        """What one move adds to the log-weights, `(B,)`, from `l` before and after it."""
        change = self.tempering * (after - before)
        return change + log_density_ratio(move) if self.corrected else change


@dataclass
class Tempered(Weighting):
    """Raises a step's weights to the highest power, up to 1, that leaves each population an ESS of `least`.

    What that holds back is `owed (population, particle)`, and joins the next step's weights. Along a particle's path
    the weights and the last debt so sum to the untempered ones, and `repaid` adds that debt. `powers` has a
    `(population,)` for each step.
    """

    particles: int = 1
    least: float = 0.05
    powers: list[Tensor] = field(default_factory=list)
    owed: Tensor | None = field(default=None, init=False)
    _latest: Tensor = field(init=False, repr=False, compare=False)

    def initial(self, log_likelihood: Tensor) -> Tensor:
        self.owed = None
        return super().initial(log_likelihood)

    def increment(self, before: Tensor, after: Tensor, move: Move) -> Tensor:
        change = super().increment(before, after, move).view(-1, self.particles)
        if self.owed is not None and self.owed.any():
            # Resampling has copied each particle's `l`, which so names the ancestor whose debt it bears.
            earlier, order = self._latest.view_as(change).sort(1)
            ranks = torch.searchsorted(earlier, before.view_as(change).contiguous()).clamp(max=self.particles - 1)
            change = change + self.owed.gather(1, order.gather(1, ranks))
        ladder = 0.7 ** torch.arange(64).to(change)
        power = torch.ones_like(change[:, 0])
        if (effective_share(change) < self.least).any():
            shares = effective_share((ladder[:, None, None] * change).flatten(0, 1)).view(len(ladder), -1)
            power = ladder[(shares < self.least).sum(0).clamp(max=len(ladder) - 1)]
        self.powers.append(power)
        self.owed, self._latest = (1 - power[:, None]) * change, after
        return (power[:, None] * change).flatten()

    def repaid(self, populations: "Populations") -> "Populations":
        """A finished run, with the last debt in its weights, its evidence and its last ESS."""
        if self.owed is None or not self.owed.any():
            return populations
        log_weights = populations.log_weights + self.owed
        ess = torch.cat([populations.ess[:, :-1], effective_share(log_weights)[:, None]], 1)
        evidence = populations.log_evidence + log_weights.logsumexp(1)
        return replace(populations, log_weights=log_weights.log_softmax(1), ess=ess, log_evidence=evidence)


def log_density_ratio(move: Move) -> Tensor | float:
    """Log of the unguided over the guided kernel at the new point: `-z . g / scale - |g|^2 / (2 scale^2)`."""
    if move.log_ratio is not None:
        return move.log_ratio
    if move.shift is None or move.noise is None:
        raise PgdError("TDS needs the density of each move, and this proposal gives none. Use --weighting pbs.")
    if move.scale == 0:  # the last step only denoises
        return 0.0
    terms = move.noise.add(move.shift, alpha=0.5 / move.scale).mul_(move.shift)
    return -terms.sum(-1, keepdim=True).flatten(1).double().sum(1) / move.scale
