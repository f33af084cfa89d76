"""How particles are weighted. Each function gives float64 logs, one a particle."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from pgd.diffusion.proposals import Move
from pgd.diffusion.resampling import RESAMPLING, Resampler, effective_share
from pgd.errors import PgdError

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

    `powers` records them, `(population,)` for each step.
    """

    particles: int = 1
    least: float = 0.05
    powers: list[Tensor] = field(default_factory=list)

    def increment(self, before: Tensor, after: Tensor, move: Move) -> Tensor:
        change = super().increment(before, after, move).view(-1, self.particles)
        ladder = 0.7 ** torch.arange(64).to(change)
        power = torch.ones_like(change[:, 0])
        if (effective_share(change) < self.least).any():
            shares = effective_share((ladder[:, None, None] * change).flatten(0, 1)).view(len(ladder), -1)
            power = ladder[(shares < self.least).sum(0).clamp(max=len(ladder) - 1)]
        self.powers.append(power)
        return (power[:, None] * change).flatten()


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
