"""A bounded field as the image of a Gaussian-like one."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Warp:
    """Takes a field `y` between `low` and `high`, either of which may be infinite, to the warped field `z`.

    With one bound, `|z|` is the distance from it to this `power`. With two, and `t` the share of the way between them,
    `z = t^p / (t^p + (1 - t)^p)`. As the power falls, these tend to the logarithm and the logit. Every `z` beyond the
    `limits` stands for a value at the bound.

    A field that is `clipped_only` is modelled as it is, and its draws are cut off at the bounds.
    """

    low: float = -math.inf
    high: float = math.inf
    power: float = 1.0
    clipped_only: bool = False

    @property
    def ends(self) -> tuple[float | None, float | None]:
        """The bounds, with None for an open end."""
        return None if math.isinf(self.low) else self.low, None if math.isinf(self.high) else self.high

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds, warped."""
        if math.isinf(self.low):
            return -math.inf, 0.0
        return 0.0, 1.0 if self.high < math.inf else math.inf

    def forward(self, y: Tensor) -> Tensor:
        above, below = self._distances(y)
        if math.isinf(self.high - self.low):
            return above**self.power if math.isinf(self.high) else -(below**self.power)
        return (self.power * (above.log() - below.log())).sigmoid()

    def inverse(self, z: Tensor) -> Tensor:
        z = z.clamp(*self.limits)
        if math.isinf(self.high - self.low):
            return self.low + z ** (1 / self.power) if math.isinf(self.high) else self.high - (-z) ** (1 / self.power)
        share = (z.logit() / self.power).sigmoid()
        return self.low * (1 - share) + self.high * share

    def log_slope(self, y: Tensor) -> Tensor:
        """`log dz / dy`, inside the bounds."""
        above, below = self._distances(y)
        if math.isinf(self.high - self.low):
            return math.log(self.power) + (self.power - 1) * torch.minimum(above, below).log()
        z = self.forward(y)
        return (self.power * z * (1 - z) * (1 / above + 1 / below)).log()

    def snap(self, y: Tensor) -> Tensor:
        """Values beyond a bound, or at it but for rounding to single precision, become that bound."""
        slack = 2e-7 * y.abs()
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
        return (y - self.low).clamp(min=0), (self.high - y).clamp(min=0)
