"""The standard normal distribution, cut to an interval."""

import math

import torch
from torch import Tensor
from torch.special import log_ndtr

FAR = 1e4  # in standard deviations; stands for an open end, whose infinity would make NaN of the moments


def truncated_normal(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log of the mass between `low` and `high`, and the mean and mean square there. The ends may be infinite.

    It keeps its digits far out in either tail. An empty interval has no mass, and moments of zero.
    """
    low, high = low.clamp(-FAR, FAR), high.clamp(-FAR, FAR)
    mirrored = low + high > 0  # log_ndtr is precise in the lower tail
    low, high = torch.where(mirrored, -high, low), torch.where(mirrored, -low, high)
    upper = log_ndtr(high)
    log_mass = upper + (-(log_ndtr(low) - upper).clamp(max=0).expm1()).log()
    at_low, at_high = ((log_density(end) - log_mass).exp() for end in (low, high))
    mean, square, empty = at_low - at_high, 1 + low * at_low - high * at_high, log_mass.isinf()
    return log_mass, torch.where(mirrored, -mean, mean).masked_fill(empty, 0), square.masked_fill(empty, 0)


def mean_beyond(limit: Tensor) -> Tensor:
    """`E[x | x > limit]`."""
    return math.sqrt(2 / math.pi) / torch.special.erfcx(limit.clamp(min=-12) / math.sqrt(2))


def log_density(x: Tensor) -> Tensor:
    return -0.5 * (x**2 + math.log(2 * math.pi))
