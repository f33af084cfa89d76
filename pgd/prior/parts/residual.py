"""The denoiser of what kriging leaves: the truth's departure from kriging's mean, in its standard deviations."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import torch
from torch import Tensor

from pgd.domain import Grid
from pgd.prior.compact import CompactUNet
from pgd.prior.parts import Part

if TYPE_CHECKING:
    from pgd.prior.prior import Prior

WIDTHS, STEPS = (24, 32), 6
"""Chosen by the CRPS on held-out days of rain after a minute. More steps change it by under 0.1 %."""
FEATURES, LARGEST = 9, 8.0
"""The network's inputs for each field; and the most that any of them, or its output, may be."""
LEAST_STD = 0.02
"""Where kriging is surer than this, as at an exact reading, the residual is not resolved."""


class Kriged(NamedTuple):
    """Kriging's normalised `mean` and `std`, `(B, C, X, Y)`, and the cases' variance `factor (B,)`."""

    mean: Tensor
    std: Tensor
    factor: Tensor

    def rows(self, index: Tensor) -> "Kriged":
        return Kriged(*(part[index] for part in self))


class ResidualDenoiser(Part):
    """EDM on the residual `r`, whose noise `e` is a draw of kriging's own standardised error and not white.

    With `s = tan t` and `x = r cos t + e sin t`, the denoiser is `D = x cos t + F sin t`, and the draws follow
    `dx / dt = -F` from `t = pi / 2` to 0. So where kriging is right `F` is zero, and its draws stay as they are.

    `level (C, X, Y)` is the fields' mean in normalised units, and `limits (C, 2)` are their bounds on that scale.
    It serves up to `most_readings`.
    """

    level: Tensor
    limits: Tensor

    def __init__(self, grid: Any, level: Tensor, limits: Tensor, most_readings: int = 0) -> None:
        super().__init__()
        assert isinstance(grid, Grid)
        self.network = CompactUNet(FEATURES * len(level), 2 * len(level), grid, WIDTHS)
        self.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.most_readings = most_readings
        self.register_buffer("level", level)
        self.register_buffer("limits", limits.clamp(-1e6, 1e6))

    def forward(self, x: Tensor, t: Tensor, kriged: Kriged) -> Tensor:
        """`F`, as a shift and a gain on `x`. `t` is `(B,)`."""
        mean, std, varies = kriged.mean + self.level, kriged.std + LEAST_STD, kriged.std > 0
        low, high = self.limits.T[..., None, None]
        inside = torch.minimum(mean - low, high - mean) / std
        side = (mean - low <= high - mean) * 2.0 - 1
        factor = kriged.factor.log().view(-1, 1, 1, 1).expand_as(x)
        features = (
            x,
            kriged.mean,
            mean,
            std,
            std.log() / 2,
            factor,
            (inside / 2).tanh(),
            (inside + side * x).tanh(),
            side,
        )
        inputs = torch.cat([feature.clamp(-LARGEST, LARGEST) * varies for feature in features], 1)
        shift, gain = self.network(inputs, t.tan().clamp(0.03, 30)).to(x.dtype).chunk(2, 1)
        return (shift + gain * x).clamp(-LARGEST, LARGEST) * varies

    def loss(self, residual: Tensor, noise: Tensor, t: Tensor, kriged: Kriged) -> Tensor:
        """At each value, less that of `F = 0`."""
        cos, sin = t.cos().view(-1, 1, 1, 1), t.sin().view(-1, 1, 1, 1)
        output = self(cos * residual + sin * noise, t, kriged)
        return output * (output - 2 * (sin * residual - cos * noise))

    def transport(self, noise: Tensor, kriged: Kriged) -> Tensor:
        """From draws of kriging's standardised error to draws of the residual."""
        x, step = noise, math.pi / 2 / STEPS
        for index in reversed(range(STEPS)):
            x = x + step * self(x, x.new_full((len(x),), step * (index + 0.5)), kriged)
        return x

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        return {"most_readings": self.most_readings}, dict(self.state_dict())

    @classmethod
    def unpack(cls, description: dict[str, Any], tensors: dict[str, Tensor], prior: "Prior") -> Self:
        with torch.random.fork_rng([]):
            part = cls(prior.grid, tensors["level"], tensors["limits"], description["most_readings"])
        part.load_state_dict(tensors)
        return part.eval().requires_grad_(False)


PART = ResidualDenoiser
