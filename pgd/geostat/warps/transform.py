"""The bounds and warps of a prior's fields. All else in such a prior, and every method, sees the warped fields."""

import math
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from pgd.geostat.warps.warp import Warp
from pgd.inference.model import Part

if TYPE_CHECKING:
    from pgd.inference.prior import Prior


class Warps(Part):
    """`warps` are by channel. In the fields' own units, `mean (C, ...)` is the archive's, and `extremes (C, 2)` are
    its least and greatest values. `slope (C, ...)` is each node's standard deviation over that of its warped values.
    """

    mean: Tensor
    slope: Tensor
    extremes: Tensor

    def __init__(self, warps: dict[int, Warp], **tensors: Tensor) -> None:
        super().__init__()
        self.warps = warps
        for name in ("mean", "slope", "extremes"):
            self.register_buffer(name, tensors[name], persistent=False)

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        description = {
            str(channel): [*warp.ends, warp.power, warp.shift, warp.clipped_only]
            for channel, warp in self.warps.items()
        }
        return description, dict(self.named_buffers())

    @classmethod
    def unpack(cls, description: dict[str, Any], tensors: dict[str, Tensor], prior: "Prior") -> Self:
        warps = {
            int(channel): Warp(-math.inf if low is None else low, math.inf if high is None else high, *others)
            for channel, (low, high, *others) in description.items()
        }
        return cls(warps, **tensors)


PART = Warps


def bounds_of(prior: "Prior") -> dict[int, Warp]:
    """Each bounded field's warp, by channel."""
    part = prior.parts.get("warps")
    return part.warps if isinstance(part, Warps) else {}


def warps_of(prior: "Prior") -> dict[int, Warp]:
    """Without the fields that are only clipped."""
    return {channel: warp for channel, warp in bounds_of(prior).items() if not warp.clipped_only}


def warped_fields(prior: "Prior", fields: Tensor) -> Tensor:
    """`(B, C, ...)`, from the fields' own units."""
    warps = warps_of(prior)
    return torch.stack([warps[at].forward(one) if at in warps else one for at, one in enumerate(fields.unbind(1))], 1)


def scale_in_units(prior: "Prior") -> Tensor:
    """`(C, ...)`: what a normalised error of 1 typically comes to at each node, in the field's own units."""
    part, scale = prior.parts.get("warps"), prior.fit.scale.view(-1, *[1] * (prior.fit.mean.ndim - 1))
    return scale * part.slope if isinstance(part, Warps) else scale.expand_as(prior.fit.mean)
