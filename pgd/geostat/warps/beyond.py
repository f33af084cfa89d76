"""How far beyond its bound a warped value lies: a dry node on a dry day is drier than one beside a shower."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.geostat.warps.warp import ROUNDING
from pgd.numerics.truncated import mean_beyond

MODES = 6  # chosen on held-out days of daily rain; with 2 or with 16, the CRPS from 30 nodes is 1 to 2 % worse
ITERATIONS = 8  # chosen with them


@dataclass
class Beyond:
    """Models warped cases `(N, V)` as `mean + a modes + std e`, with orthonormal `modes (K, V)` and white `e`.

    A value at one of the `limits` is replaced by its expectation beyond that limit, given the rest of its case.
    """

    limits: tuple[float, float]
    mean: Tensor
    modes: Tensor
    std: Tensor

    @classmethod
    def fit(cls, cases: Tensor, limits: tuple[float, float]) -> "Beyond":
        """By expectation-maximisation. Gaps are NaN."""
        filled = torch.where(cases.isnan(), cases.nanmean(0).nan_to_num(), cases)
        count, source = max(1, min(MODES, min(cases.shape) // 4)), torch.Generator().manual_seed(0)
        modes = torch.randn(count, cases.shape[1], generator=source)
        for _ in range(ITERATIONS):
            anomalies = filled - (mean := filled.mean(0))
            for _ in range(2):  # subspace iteration, from the last modes
                modes = torch.linalg.qr(anomalies.T @ (anomalies @ modes.T)).Q.T
            left = (anomalies - anomalies @ modes.T @ modes).masked_fill_(cases.isnan(), math.nan)
            model = cls(limits, mean, modes, left.square_().nanmean(0).sqrt().nan_to_num())
            filled = model._step(cases, filled)
        return model

    def __call__(self, cases: Tensor) -> Tensor:
        """Gaps stay gaps."""
        filled = torch.where(cases.isnan(), self.mean, cases)
        for _ in range(ITERATIONS // 2):
            filled = self._step(cases, filled)
        return filled.masked_fill(cases.isnan(), math.nan)

    def _step(self, cases: Tensor, filled: Tensor) -> Tensor:
        estimate = self.mean + (filled - self.mean) @ self.modes.T @ self.modes
        filled = torch.where(cases.isnan(), estimate, cases)
        for side, limit in zip((-1, 1), self.limits, strict=True):
            if math.isfinite(limit):
                at_limit = side * (cases - limit) >= -ROUNDING * abs(limit)
                at = (at_limit & (self.std > 1e-6 * self.std.max())).nonzero(as_tuple=True)
                centre, std = estimate[at], self.std[at[1]]
                filled[at] = centre + side * std * mean_beyond(side * (limit - centre) / std)
        return filled
