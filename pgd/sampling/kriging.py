"""The exact posterior under an archive's covariance `C`, from its columns at the sensors."""

from collections.abc import Iterable
from functools import cached_property

import torch
from torch import Tensor

from pgd.gaussian.inverses import cholesky
from pgd.gaussian.tapered import TaperedCovariance
from pgd.observation.points import Sensors

CACHE_BYTES = 1 << 28


def _joined(blocks: Iterable[Tensor], rows: int) -> Tensor:
    """`torch.cat`, filled block by block: blocks kept between large temporaries fragment the heap to thrice its use."""
    whole, done = torch.empty(0), 0
    for block in blocks:
        if not done:
            whole = block.new_empty(rows, *block.shape[1:])
        whole[done : done + len(block)] = block
        done += len(block)
    return whole


class Kriging:
    """Works on the `V` values that vary. One serves all cases whose sensors are at the same places."""

    def __init__(self, covariance: TaperedCovariance, sensors: Sensors) -> None:
        self.covariance, self.sensors = covariance, sensors
        position = torch.searchsorted(covariance.values, sensors.nodes.contiguous()).clamp(
            max=len(covariance.values) - 1
        )
        self.weights = sensors.weights * (covariance.values[position] == sensors.nodes)
        self.touched, self.corners = position.unique(return_inverse=True)

    def read(self, values: Tensor) -> Tensor:
        """`H x`: `(B, V)` to `(B, M)`."""
        return self._combine(values[:, self.touched])

    @cached_property
    def matrix(self) -> Tensor:
        """`H C H'`, `(M, M)`."""
        columns = _joined(map(self._combine, self.covariance.chunks(self.touched, self.touched)), len(self.touched))
        return self._combine(columns.T)

    def columns(self, rows: Tensor | None = None) -> Iterable[Tensor]:
        """`C H'` at some of the values, or at all, a few rows at a time."""
        if rows is None and 4 * len(self.covariance.values) * len(self.sensors) <= CACHE_BYTES:
            return self._all_columns
        rows = torch.arange(len(self.covariance.values), device=self.touched.device) if rows is None else rows
        return map(self._combine, self.covariance.chunks(rows, self.touched, torch.float32))

    def condition(self, misfits: Tensor, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        """With `K = H C H' + R`: `C H' K^-1 misfit` for each row of `misfits (B, M)`, and the variance left, `(V,)`."""
        factor = cholesky(self.matrix + noise_variance.diag())
        white = torch.linalg.solve_triangular(factor, misfits.T, upper=False)

        def shifts_and_explained(block: Tensor) -> Tensor:
            whitened = torch.linalg.solve_triangular(factor, block.T.double(), upper=False)
            return torch.cat([white.T @ whitened, whitened.square().sum(0, keepdim=True)]).T.float()

        found = _joined(map(shifts_and_explained, self.columns()), len(self.covariance.values)).T
        return found[:-1].contiguous(), (self.covariance.variance() - found[-1]).clamp(min=0)

    @cached_property
    def _all_columns(self) -> tuple[Tensor, ...]:
        everywhere = torch.arange(len(self.covariance.values), device=self.touched.device)
        return _joined(self.columns(everywhere), len(everywhere)).split(4096)

    def _combine(self, at_corners: Tensor) -> Tensor:
        weights = self.weights.to(at_corners.dtype)
        return sum(at_corners[:, own] * share for own, share in zip(self.corners.T, weights.T, strict=True))  # type: ignore[return-value]
