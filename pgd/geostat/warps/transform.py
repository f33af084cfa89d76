"""The bounds and warps of a prior's fields. All else in such a prior, and every method, sees the warped fields."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from pgd.geostat.warps.screening import check_in_own_units, roughly_warped
from pgd.geostat.warps.stand_ins import warp_case
from pgd.geostat.warps.unwarping import unwarp
from pgd.geostat.warps.warp import Warp
from pgd.inference import Case, CaseResult, Prior, Transform


class Warps(Transform):
    """`warps` are by channel. In the fields' own units, `mean (C, ...)` is the archive's, and `extremes (C, 2)` are
    its least and greatest values. `slope (C, ...)` is each node's standard deviation over that of its warped values.
    """

    stored_as = "warps"
    mean: Tensor
    slope: Tensor
    extremes: Tensor

    def __init__(self, warps: dict[int, Warp], **tensors: Tensor) -> None:
        super().__init__()
        self.warps, self._warping = warps, not all(warp.clipped_only for warp in warps.values())
        for name in ("mean", "slope", "extremes"):
            self.register_buffer(name, tensors[name], persistent=False)

    def forward(self, prior: Prior, case: Case) -> Case:
        return warp_case(prior, case) if self._warping and case.measured is None else case

    def inverse(self, prior: Prior, case: Case, result: CaseResult) -> CaseResult:
        return unwarp(prior, self.warps, case, result)

    def roughly(self, prior: Prior, case: Case) -> Case:
        return roughly_warped(prior, case) if self._warping else case

    def checks(self) -> list[Callable[..., Any]]:
        return [partial(check_in_own_units, self.extremes)] if self._warping else []

    def changes(self, channel: int) -> bool:
        return channel in self.warps and not self.warps[channel].clipped_only

    def of_fields(self, fields: Tensor) -> Tensor:
        each = enumerate(fields.unbind(1))
        return torch.stack([self.warps[at].forward(one) if self.changes(at) else one for at, one in each], 1)

    def mean_fields(self, transformed: Tensor) -> Tensor:
        return self.mean

    def in_units(self, scale: Tensor) -> Tensor:
        return scale * self.slope

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        description = {
            str(channel): [*warp.ends, warp.power, warp.shift, warp.clipped_only]
            for channel, warp in self.warps.items()
        }
        return description, dict(self.named_buffers())

    @classmethod
    def unpack(cls, description: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        warps = {
            int(channel): Warp(-math.inf if low is None else low, math.inf if high is None else high, *others)
            for channel, (low, high, *others) in description.items()
        }
        return cls(warps, **tensors)
