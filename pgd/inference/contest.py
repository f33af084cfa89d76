"""Whether something that training has learned is worth keeping."""

import math
from dataclasses import dataclass

import scipy
from torch import Tensor

CHANCE = 0.05  # of a win by luck; the usual one-sided level
WORST_RATIO = 99.0  # a challenger that diverged is shown with this, and not with infinity


@dataclass(frozen=True)
class Verdict:
    """The challenger's mean `gain` on the holder, and its `standard_error`."""

    gain: float
    standard_error: float
    won: bool

    @property
    def ratio(self) -> float:
        """The challenger's loss over the holder's, where the gain is a share of that."""
        return min(1 - self.gain, WORST_RATIO)


def contest(
    challenger: Tensor, holder: Tensor, margin: float = 0.0, unit: float | None = None, tries: int = 1
) -> Verdict:
    """Compares the losses `(case,)` of two models on the same cases or blocks, which must have fitted neither.

    The gain is `mean(holder - challenger) / unit`, where `unit` is by default the holder's mean loss. The challenger
    wins if `gain - t standard_error > margin`. Student's `t` leaves luck a `CHANCE` over all the `tries` of which the
    challenger was the best. One case alone wins nothing.
    """
    gains = (holder.double() - challenger.double()) / (unit or max(float(holder.mean()), 1e-300))
    if not gains.isfinite().all():
        return Verdict(-math.inf, math.inf, False)
    if len(gains) < 2:
        return Verdict(float(gains.mean()), math.inf, False)
    gain, error = float(gains.mean()), float(gains.std()) / math.sqrt(len(gains))
    return Verdict(gain, error, bool(gain - scipy.special.stdtrit(len(gains) - 1, 1 - CHANCE / tries) * error > margin))
