"""How particles are weighted. Each function gives float64 logs, one a particle."""

from dataclasses import dataclass

from torch import Tensor

from pgd.errors import PgdError
from pgd.sampling.proposals import Move
from pgd.sampling.resampling import RESAMPLING, Resampler, effective_share

__all__ = ["RESAMPLING", "Resampler", "Weighting", "effective_share"]


@dataclass
class Weighting:
    """`log G = tempering (l(x', t) - l(x, s))`, which is pBS, plus TDS's correction if `corrected`."""

    tempering: float = 1.0
    corrected: bool = False

    def initial(self, log_likelihood: Tensor) -> Tensor:
        """At the first noise level."""
        return self.tempering * log_likelihood

    def increment(self, before: Tensor, after: Tensor, move: Move) -> Tensor:
        """For one move, from `l` before and after it."""
        change = self.tempering * (after - before)
        return change + log_density_ratio(move) if self.corrected else change


def log_density_ratio(move: Move) -> Tensor | float:
    """Log of the unguided over the guided kernel at the new point: `-z . g / scale - |g|^2 / (2 scale^2)`."""
    if move.shift is None or move.noise is None:
        raise PgdError("TDS needs the density of each move, and this proposal gives none. Use --weighting pbs.")
    if move.scale == 0:  # the last step only denoises
        return 0.0
    terms = move.noise.add(move.shift, alpha=0.5 / move.scale).mul_(move.shift)
    return -terms.sum(-1, keepdim=True).flatten(1).double().sum(1) / move.scale
