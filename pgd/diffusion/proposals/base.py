"""What the SMC loop asks of a proposal."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from pgd.diffusion.guidance import Evaluation, GuidedModel
from pgd.numerics import CaseNoise


@dataclass
class Move:
    """What a proposal returns: the new particles `x`. Only TDS weights need the rest.

    For a Gaussian step, `x = unguided mean + shift + scale * noise`, where `noise` is standard normal. Any other step
    may give `log_ratio (B,)`, the log of its unguided over its guided density at the new point.
    """

    x: Tensor
    shift: Tensor | None = None
    noise: Tensor | None = None
    scale: float = 0.0
    log_ratio: Tensor | None = None


class Proposal(ABC):
    """How particles move from one noise level to the next. A new one defines `step`."""

    starts_in_place = True
    """Whether `step` uses `here`, the evaluation at `(x, s)`, which is then shared with the weights."""

    @abstractmethod
    def step(
        self, model: GuidedModel, x: Tensor, here: Evaluation | None, s: float, t: float, noise: CaseNoise
    ) -> Move:
        """The particles `x (B, C, ...)`, moved from the noise level `s` down to `t`, which is zero at the end.

        `here.denoised` is `D(x, s)`, and `here.direction` the guidance's gradient of the log-likelihood in `x`.
        `model.evaluate(x, sigma, True)` gives both elsewhere, and `model.denoise(x, sigma)` the first alone.
        `noise.normal(x)` gives standard normal numbers of the shape of `x`.
        """
