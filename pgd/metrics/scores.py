"""torchmetrics classes. Each is the mean over cases of a score for each case, and knows its standard error."""

import math
from typing import Any

import torch
from scipy.special import stdtrit
from torch import Tensor
from torchmetrics import Metric


class CaseMean(Metric):
    """`update(values (case,))`."""

    full_state_update = False
    total: Tensor
    squares: Tensor
    count: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for name in ("total", "squares", "count"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def per_case(self, *tensors: Tensor) -> Tensor:
        return tensors[0]

    def update(self, *tensors: Tensor) -> None:
        self.latest = self.per_case(*tensors).double()
        self.total += self.latest.sum()
        self.squares += self.latest.square().sum()
        self.count += len(self.latest)

    def compute(self) -> Tensor:
        return self.total / self.count

    def standard_error(self) -> float:
        """Zero for a single case."""
        variance = (self.squares - self.total**2 / self.count).clamp(min=0) / (self.count - 1).clamp(min=1)
        return (variance / self.count).sqrt().item()


class FieldScore(CaseMean):
    """`update(estimate, truth)`, with `truth (case, x, y)` and `estimate (case, x, y)` or `(case, draw, x, y)`."""

    def per_case(self, *tensors: Tensor) -> Tensor:
        estimate, truth = (tensor.double() for tensor in tensors)
        return self.score(estimate.reshape(len(truth), -1, truth[0].numel()), truth.flatten(1)[:, None])

    def score(self, draws: Tensor, truth: Tensor) -> Tensor:
        """`draws (case, draw, node)` and `truth (case, 1, node)` to `(case,)`."""
        raise NotImplementedError


class RelativeL2(FieldScore):
    """`|estimate - truth| / |truth|`, averaged over draws. Where the truth is all zero, the RMS error."""

    def score(self, draws: Tensor, truth: Tensor) -> Tensor:
        size = truth.norm(dim=2)
        return ((draws - truth).norm(dim=2) / torch.where(size > 0, size, math.sqrt(truth.shape[2]))).mean(1)


class RootMeanSquare(FieldScore):
    """In the field's units, averaged over draws."""

    def score(self, draws: Tensor, truth: Tensor) -> Tensor:
        return (draws - truth).square().mean(2).sqrt().mean(1)


class ErrorRate(FieldScore):
    """The share of nodes on the wrong side of `threshold`, averaged over draws."""

    def __init__(self, threshold: float = 7.5, **options: Any) -> None:
        super().__init__(**options)
        self.threshold = threshold

    def score(self, draws: Tensor, truth: Tensor) -> Tensor:
        # A tie between the two values is half wrong.
        return (1 - (draws - self.threshold).sign() * (truth - self.threshold).sign()).mean((1, 2)) / 2


class Brier(ErrorRate):
    """`mean((p - [truth > threshold])^2)`, where `p` is the share of draws above `threshold`."""

    def score(self, draws: Tensor, truth: Tensor) -> Tensor:
        return ((draws > self.threshold).double().mean(1) - (truth[:, 0] > self.threshold).double()).square().mean(1)


class Coverage(FieldScore):
    """The share of nodes whose truth lies in `mean +- t std sqrt(1 + 1/n)`, the 90 % interval from `n` draws.

    `t` is Student's quantile. Nodes that are known exactly, such as walls, are left out.
    """

    def score(self, draws: Tensor, truth: Tensor) -> Tensor:
        n = draws.shape[1]
        width, error = stdtrit(n - 1, 0.95) * math.sqrt(1 + 1 / n) * draws.std(1), (draws.mean(1) - truth[:, 0]).abs()
        uncertain = torch.maximum(width, error) > 1e-6 * truth.abs().amax(2)
        return 1 - (uncertain & (error > width)).sum(1) / uncertain.sum(1).clamp(min=1)


class CRPS(FieldScore):
    """`mean|X - truth| - mean|X - X'| / 2` over the draws `X`, `X'`, in the field's units."""

    def score(self, draws: Tensor, truth: Tensor) -> Tensor:
        n = draws.shape[1]
        ranks = (2 * torch.arange(1, n + 1).to(draws) - n - 1)[:, None]
        return ((draws - truth).abs().mean(1) - (ranks * draws.sort(1).values).sum(1) / n**2).mean(1)


class EffectiveSampleSize(CaseMean):
    """`update(ess (case, draw, step))`, the ESS as a share of the population."""

    def per_case(self, *tensors: Tensor) -> Tensor:
        return tensors[0].double().flatten(1).mean(1)
