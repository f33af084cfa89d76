"""Guidance by a simulator that has no gradient. A regression on the prior's own draws stands in for one."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.diffusion.guidance.base import Denoise, Evaluation, Guidance

FAILED = -1e8  # the log-likelihood of a particle whose solve failed; finite, so that differences stay numbers
SHRINKAGES = (0.0, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3)  # that are tried
TAILS = 4.0  # Student's degrees of freedom; on validation leaks, Gaussian tails gave a higher CRPS
LONGEST_SHIFT = 2.0  # times a typical one, so that a particle far from the readings cannot run away


class Regression:
    """Of one noise level, from the denoiser's `errors = x0 - D` `(n, C, ...)` on draws `x0` of the prior, and the
    `misses = G(x0) - G(D)` `(n, M)` that they cause in the readings.

    Given `D`, the readings follow Student's `t` about `G(D) + bias`, with `S = Cov(misses) + diag(noise^2)`.
    That holds the network's real error and the simulator's nonlinearity, so there is nothing to tune. With many
    readings `S` is shrunk towards its diagonal, as far as a held-out quarter of the draws asks.
    """

    def __init__(self, errors: Tensor, misses: Tensor, noise: Tensor) -> None:
        self.errors, self.bias = errors - errors.mean(0), misses.mean(0)
        self.misses, held = misses - self.bias, len(misses) // 4

        def covariance(rows: Tensor, shrinkage: float) -> Tensor:
            diagonal = shrinkage * self.misses.square().mean(0) + noise**2
            return (1 - shrinkage) * rows.T @ rows / len(rows) + diagonal.diag()

        def held_out_loss(shrinkage: float) -> float:
            root, failed = torch.linalg.cholesky_ex(covariance(self.misses[held:], shrinkage))
            if failed:
                return math.inf
            inverse = torch.cholesky_inverse(root)
            squares = (self.misses[:held] @ inverse * self.misses[:held]).sum(1) + inverse.diagonal() @ noise**2
            return float(squares.mean() / 2 + root.diagonal().log().sum())

        self.root = torch.linalg.cholesky(covariance(self.misses, min(SHRINKAGES, key=held_out_loss)))
        self.typical = (self.misses.T * torch.cholesky_solve(self.misses.T, self.root)).sum() / len(misses) + 1

    def __call__(self, misfit: Tensor) -> tuple[Tensor, Tensor]:
        """From `y - G(D)`, `(B, M)`: the log-likelihood, and the shift of `D`, `Cov(errors, misses) S^-1 misfit`."""
        misfit, count = misfit - self.bias, misfit.shape[1]
        weights = torch.cholesky_solve(misfit.T, self.root).T
        constant = math.lgamma((TAILS + count) / 2) - math.lgamma(TAILS / 2) - count / 2 * math.log(TAILS * math.pi)
        squares = (misfit * weights).sum(1) / TAILS
        log_likelihood = constant - self.root.diagonal().log().sum() - (TAILS + count) / 2 * squares.log1p()
        shares = weights @ self.misses.T / len(self.misses)
        size = (shares.square().sum(1, keepdim=True) * len(self.misses) / self.typical).sqrt()
        shares *= (LONGEST_SHIFT / size).clamp(max=1)
        return log_likelihood, torch.tensordot(shares.to(self.errors), self.errors, 1)


@dataclass
class RegressionGuidance(Guidance):
    """`predict(x, estimate)` is `G`, the simulator followed by the sensors, `(B, M)`, with NaN where it failed. There
    is a `Regression` for each noise level. At level zero the likelihood is the true one, of `values` under `noise`.
    `of_estimates` is the true log-likelihood of the denoiser's latest estimates.
    """

    predict: Callable[[Tensor, bool], Tensor]
    values: Tensor
    noise: Tensor
    regressions: Mapping[float, Regression]
    of_estimates: Tensor | None = None

    def evaluate(self, denoise: Denoise, x: Tensor, sigma: float, cases: Tensor, guide: bool) -> Evaluation:
        denoised = denoise(x, sigma)
        misfit = self.values - self.predict(denoised, sigma > 0)
        solved, misfit = misfit.isfinite().all(1), misfit.nan_to_num(0, 0, 0)
        true = torch.distributions.Normal(0 * self.noise, self.noise).log_prob(misfit).sum(1)
        true = true.clamp(min=FAILED / 2).where(solved, FAILED)
        if sigma == 0:
            return Evaluation(denoised, true)
        self.of_estimates = true
        log_likelihood, shift = self.regressions[sigma](misfit)
        shift[~solved] = 0
        return Evaluation(denoised, log_likelihood.where(solved, FAILED), shift / sigma**2)

    def log_evidences(self, log_prior_weights: Tensor) -> Tensor:
        """One for each population, after a run. The last move is not weighted, so the estimates before it serve."""
        assert self.of_estimates is not None
        return (log_prior_weights + self.of_estimates.view_as(log_prior_weights)).logsumexp(1)
