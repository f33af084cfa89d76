"""A bounded field as the image of a Gaussian-like one."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

ROUNDING = 2e-7  # single precision's; a value that is off a bound by this share of itself is at the bound
NEGLIGIBLE = 0.01  # as is one that is off by this share of the shift


@dataclass(frozen=True)
class Warp:
    """Takes a field `y` between `low` and `high`, either of which may be infinite, to the warped field `z`.

    Let `a` and `b` be the distances from the two bounds, each plus a small `shift`, and `p` the `power`. With one bound
    `z` is `a^p` or `-b^p`, and with two `a^p / (a^p + b^p)`. As the power falls, these tend to the logarithm and the
    logit. Every `z` beyond the `limits` stands for a value at the bound.

    A field that is `clipped_only` is modelled as it is, and its draws are cut off at the bounds.
    """

    low: float = -math.inf
    high: float = math.inf
    power: float = 1.0
    shift: float = 0.0
    clipped_only: bool = False

    @property
    def ends(self) -> tuple[float | None, float | None]:
        """The bounds, with None for an open end."""
        return None if math.isinf(self.low) else self.low, None if math.isinf(self.high) else self.high

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The bounds, warped."""
        least, most = self.forward(torch.tensor([self.low, self.high], dtype=torch.float64)).nan_to_num(0).tolist()
        return -math.inf if math.isinf(self.low) else least, math.inf if math.isinf(self.high) else most

    def forward(self, y: Tensor) -> Tensor:
        above, below = self._distances(y)
        if math.isinf(self.high - self.low):
            return above**self.power if math.isinf(self.high) else -(below**self.power)
        return (self.power * (above.log() - below.log())).sigmoid()

    def inverse(self, z: Tensor) -> Tensor:
        z, low, high = z.clamp(*self.limits), self.low - self.shift, self.high + self.shift
        if math.isinf(high - low):
            return self.snap(low + z ** (1 / self.power) if math.isinf(high) else high - (-z) ** (1 / self.power))
        return self.snap(low + (high - low) * (z.logit() / self.power).sigmoid())

    def log_slope(self, y: Tensor) -> Tensor:
        """`log dz / dy`, inside the bounds."""
        above, below = self._distances(y)
        if math.isinf(self.high - self.low):
            return math.log(self.power) + (self.power - 1) * torch.minimum(above, below).log()
        z = self.forward(y)
        return (self.power * z * (1 - z) * (1 / above + 1 / below)).log()

    def snap(self, y: Tensor) -> Tensor:
        """Values beyond a bound, or as good as at it, become that bound."""
        slack = ROUNDING * y.abs() + NEGLIGIBLE * self.shift
        return y.masked_fill(y <= self.low + slack, self.low).masked_fill(y >= self.high - slack, self.high)

    def span(self, unit: str = "") -> str:
        unit = f" {unit}" if unit and unit != "1" else ""
        if math.isinf(self.high - self.low):
            return (f"at least {self.low:g}" if math.isinf(self.high) else f"at most {self.high:g}") + unit
        return f"from {self.low:g} to {self.high:g}{unit}"

    def describe(self, unit: str = "") -> str:
        kind = "the power" if math.isinf(self.high - self.low) else "the folded power"
        return f"{self.span(unit)}, " + ("clipped there" if self.clipped_only else f"warped by {kind} {self.power:g}")

    def _distances(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return (y - self.low).clamp(min=0) + self.shift, (self.high - y).clamp(min=0) + self.shift
