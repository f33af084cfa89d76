"""Fits the positive parameters of a covariance by maximum likelihood."""

from collections.abc import Callable

import torch
from torch import Tensor


def fit_positive(
    loss: Callable[..., Tensor], log_starts: list[Tensor], pull: float, log_range: tuple[int, int], iterations: int
) -> list[Tensor]:
    """The parameters `p` that minimise `loss(*p) + pull |log p - log_starts|^2`, by L-BFGS on their logs."""
    logs = [start.clone().requires_grad_() for start in log_starts]
    optimiser = torch.optim.LBFGS(logs, max_iter=iterations, line_search_fn="strong_wolfe")

    def objective() -> Tensor:
        optimiser.zero_grad()
        drift = torch.stack([(log - start).square().sum() for log, start in zip(logs, log_starts, strict=True)]).sum()
        total = pull * drift + loss(*(log.clamp(*log_range).exp() for log in logs))
        total.backward()
        return total

    optimiser.step(objective)
    return [log.detach().clamp(*log_range).exp() for log in logs]


def deviance(matrix: Tensor, moments: Tensor) -> Tensor:
    """`(log det K + tr(K^-1 S)) / n`, for covariances `K` and second moments `S`, both `(..., n, n)`.

    That is -2 times a Gaussian's log-likelihood a value, less a constant. Its gradient is `(K^-1 - K^-1 S K^-1) / n`.
    """
    with torch.no_grad():
        factor = torch.linalg.cholesky(matrix)
        inverse = torch.cholesky_inverse(factor)
        value = (inverse * moments).sum((-2, -1)) + 2 * factor.diagonal(0, -2, -1).log().sum(-1)
    linear = ((inverse - inverse @ moments @ inverse) * matrix).sum((-2, -1))
    return (value + (linear - linear.detach())) / matrix.shape[-1]
