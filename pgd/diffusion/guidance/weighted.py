"""The paper's likelihood, whose terms have weights, and its two forms of guidance."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pgd.diffusion.guidance.base import Denoise, Evaluation, Guidance

Terms = list[tuple[float, Tensor]]  # weights, each with its errors `(B, count)`
LATE_SHARE = 0.8  # of the steps, before the PDE's term starts, as in DiffusionPDE's code
LATE_WEIGHT = 0.1  # what the other terms then drop to, likewise


@dataclass
class MeanSquaredGuidance(Guidance):
    """`l = -sum_j weight_j mean((y - H D)_j^2) - residual_weight mean(f(D)^2)`, and the shift is `d grad l`.

    The groups `j` are the readings of the coefficients and of the solution, and `f` is the PDE's residual. With
    `whitening`, the misfit is first multiplied by the readings' prior covariance to minus that power.
    """

    coefficient_weight: float = 1.0
    solution_weight: float = 1.0
    residual_weight: float = 0.0
    whitening: float = 0.0

    remedy = "Lower --coefficient_weight, --solution_weight and --residual_weight, or use --guidance covariance."

    def log_likelihood(self, denoised: Tensor, sigma: float, cases: Tensor) -> Tensor:
        return _mean_squares(self._readings(denoised, cases) + self._physics(denoised, cases))

    def _readings(self, denoised: Tensor, cases: Tensor) -> Terms:
        misfit = self.target.misfit(denoised, cases).to(denoised.dtype)
        misfit = misfit @ self._whitener if self.whitening else misfit
        sides = misfit.tensor_split([int((self.target.observation.channel < self.target.inputs).sum())], 1)
        terms = zip((self.coefficient_weight, self.solution_weight), sides, strict=True)
        return [(weight, errors) for weight, errors in terms if errors.numel()]

    def _physics(self, denoised: Tensor, cases: Tensor) -> Terms:
        if not (self.target.residual and self.residual_weight):
            return []
        return [(self.residual_weight, self.target.residual(denoised, cases).flatten(1))]

    @cached_property
    def _whitener(self) -> Tensor:
        return self.target.posterior(math.inf).whitener(self.whitening).float()


@dataclass
class FixedStepGuidance(MeanSquaredGuidance):
    """The same `l` weights the particles, but the shift descends plain norms and has no factor `d`:

    `g = -reach grad(sum_j weight_j rms((y - H D)_j) + residual_weight rms(f(D)))`.
    """

    leaves_spikes = True

    def evaluate(self, denoise: Denoise, x: Tensor, sigma: float, cases: Tensor, guide: bool) -> Evaluation:
        late = sigma <= self.target.levels[int(LATE_SHARE * (len(self.target.levels) - 1))]
        with torch.set_grad_enabled(guide):
            x = x.detach().requires_grad_(guide)
            denoised = denoise(x, sigma)
            readings, physics = self._readings(denoised, cases), self._physics(denoised, cases) if late else []
            terms = [(weight * (LATE_WEIGHT if late else 1), errors) for weight, errors in readings] + physics
            norms = torch.stack([weight * errors.norm(dim=1) / errors.shape[1] ** 0.5 for weight, errors in terms])
            direction = torch.autograd.grad(-norms.sum(), x)[0] if guide else None
        return Evaluation(denoised.detach(), _mean_squares(readings + physics).detach().double(), direction)

    def step_size(self, variance: float) -> float:
        # The gradient of an RMS misfit moves a smooth field by 1 / nodes at each node. With this reach the whole
        # path moves it equally far at any resolution, number of readings and number of steps.
        return 10 * math.prod(self.target.observation.shape) / (len(self.target.levels) - 1)


def _mean_squares(terms: Terms) -> Tensor:
    return -torch.stack([weight * errors.square().mean(1) for weight, errors in terms]).sum(0)
