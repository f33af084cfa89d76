"""What the SMC loop asks of a proposal."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from pgd.numerics.randomness import CaseNoise
from pgd.sampling.guidance import Evaluation, GuidedModel


@dataclass
class Move:
    """The new particles. A Gaussian step also gives `g`, its standard normal `z` and the scale of its noise.

    Any other step may give the `log_ratio` of the unguided to the guided kernel at the new point.
    """

    x: Tensor
    shift: Tensor | None = None
    noise: Tensor | None = None
    scale: float = 0.0
    log_ratio: Tensor | None = None


class Proposal(ABC):
    starts_in_place = True
    """Whether `step` uses `here`, the evaluation at `(x, s)`, which is then shared with the weights."""
    has_density = False
    """Whether its moves give their density, as TDS needs."""

    @abstractmethod
    def step(
        self, model: GuidedModel, x: Tensor, here: Evaluation | None, s: float, t: float, noise: CaseNoise
    ) -> Move:
        """The particles `x (B, C, ...)`, moved from the noise level `s` down to `t`, which is zero at the end."""
