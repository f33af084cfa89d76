"""Covariance guidance that also obeys the PDE, for a problem that has a residual and needs no solver."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from pgd.diffusion.guidance.base import Denoise, Evaluation, Guidance
from pgd.diffusion.guidance.gauss_newton import TOLERANCE
from pgd.errors import PgdError
from pgd.numerics import CaseNoise, TensorMap, by_autograd, conjugate_gradients, generator

PROBES = 8  # draws of the uncertainty that is left, by which the residual's spectra are measured
SLACK = 0.01  # of `P`, added to `Q` to bound the iterations; 0.001 gained little on validation cases of Darcy flow
EXPLAINED = 10.0  # times `P`: the most of a residual that a step is asked to remove; 2 lost half the gain there
SHARES = (0.0, 0.125, 0.25, 0.5, 1.0)  # of the step, of which the best is taken


@dataclass
class ResidualGuidance(Guidance):
    """The residual `r` is one more set of readings, all zero, with errors of covariance `Q`.

    The sensors move the estimate `D` to `E`, and leave it the covariance `C`. With `J` the derivative of `r` at `E`,
    one Gauss-Newton step is `-C J' (J C J' + Q)^-1 r(E)`, by up to `iterations` of conjugate gradients. It is cut back
    to where the objective is least, so at worst this is covariance guidance.

    `Q` is what the linearisation misses. It and `P`, which stands for `J C J'` in the preconditioner, are taken as
    stationary along the residual's last two axes. On a two-valued field `C` is scaled as in `SolverGuidance`.
    """

    iterations: int = 30

    remedy = "Give the readings a noise level, or use --guidance covariance."

    def evaluate(self, denoise: Denoise, x: Tensor, sigma: float, cases: Tensor, guide: bool) -> Evaluation:
        denoised, posterior = denoise(x, sigma), self.target.posterior(sigma)
        misfit, std = self.target.misfit(denoised, cases), self.target.local_std(denoised)
        weights = posterior.solve(misfit, quick=True)
        estimate = denoised + posterior.prior.lift(self.target.observation, weights.to(x.dtype))
        probes = posterior.draws(CaseNoise([generator(0)], PROBES)).to(x.dtype)
        whitened, precondition = self._whitened(estimate, std * probes[:, None], cases)
        residual, derivative, _ = by_autograd(whitened, estimate)

        def lift(rows: Tensor) -> Tensor:
            return std * posterior.product(std * derivative.transpose(rows))

        multipliers, _ = conjugate_gradients(
            lambda rows: derivative.apply(lift(rows)) + rows, precondition, -residual, self.iterations, TOLERANCE, 3
        )
        step, shares = lift(multipliers).nan_to_num(0, 0, 0), x.new_tensor(SHARES)
        pull = (multipliers * derivative.apply(step)).sum((1, 2, 3))
        misses = torch.stack([whitened(estimate + share * step).square().sum((1, 2, 3)) for share in SHARES])
        least, best = (misses + shares[:, None] ** 2 * pull).nan_to_num(torch.inf).min(0)
        shift = estimate - denoised + (shares[best] * step.movedim(0, -1)).movedim(-1, 0)
        return Evaluation(denoised, -0.5 * ((misfit * weights).sum(1) + least), shift / sigma**2 if guide else None)

    def _whitened(self, estimate: Tensor, probes: Tensor, cases: Tensor) -> tuple[TensorMap, TensorMap]:
        """`Q^-1/2 r`, and the preconditioner `(P / Q + 1)^-1`, from `probes (probe, B, C, ...)` of `C`."""
        residual = partial(self._residual, cases=cases)
        ahead, behind = (torch.stack([residual(estimate + side * probe) for probe in probes]) for side in (1, -1))
        here, linear = residual(estimate), (ahead - behind) / 2
        # Walls and equations may differ in their units, so large entries are scaled down.
        size = linear.square().mean(0).sqrt()
        size = size.maximum(size.flatten(2).quantile(0.5, 2)[..., None, None]).clamp(min=1e-15)
        signal, curvature, own = (_spectrum(part / size) for part in (linear, (ahead + behind) / 2 - here, here[None]))
        errors = (curvature + SLACK * signal + (own - EXPLAINED * signal).relu()).clamp(min=1e-12)
        whitening, preconditioning = errors.rsqrt(), errors / (signal + errors)
        return lambda x: _filtered(residual(x) / size, whitening), partial(_filtered, gain=preconditioning)

    def _residual(self, x: Tensor, cases: Tensor) -> Tensor:
        """`(B, equation, X, Y)`. One that lies on no grid is a single row."""
        if self.target.residual is None:
            raise PgdError("--guidance residual needs a problem with a residual. Name one with --problem.")
        residual = self.target.residual(x, cases).to(x.dtype)
        return residual.reshape(len(x), -1, *(1, 1, *residual.shape[1:])[-2:])


def _spectrum(samples: Tensor) -> Tensor:
    """The mean power of `samples (sample, ..., X, Y)`, smoothed over neighbouring frequencies."""
    power = torch.fft.fft2(samples, norm="ortho").abs().square().mean(0)
    for axis in (-2, -1):
        power = (power.roll(1, axis) + power + power.roll(-1, axis)) / 3
    return power


def _filtered(fields: Tensor, gain: Tensor) -> Tensor:
    return torch.fft.ifft2(torch.fft.fft2(fields) * gain).real
