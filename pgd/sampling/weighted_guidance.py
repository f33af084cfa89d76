"""The paper's likelihood, whose terms have weights, and its two forms of guidance."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.observation.points import Sensors
from pgd.sampling.guidance import Denoise, Evaluation, Guidance, Physics

Terms = list[tuple[float, Tensor]]
"""Weights, each with its errors `(B, count)`."""


@dataclass
class MeanSquaredGuidance(Guidance):
    """`l = -sum_j weight_j mean((y - H D)_j^2) - residual_weight mean(f(D)^2)`, and the shift is `d grad l`.

    `values` is `y`, `(case, M)`. `terms` pairs each group `j` of readings, the coefficient's and the solution's,
    with its weight. `f` is the PDE's `residual`, which counts at levels up to `late_sigma`. With a `whitener`, the
    misfit is multiplied by it first. One backward pass serves all terms.
    """

    sensors: Sensors
    values: Tensor
    terms: list[tuple[slice, float]]
    residual: Physics | None = None
    residual_weight: float = 0.0
    whitener: Tensor | None = None
    late_sigma: float = float("inf")

    remedy = "Lower --coefficient_weight, --solution_weight and --residual_weight, or use --guidance covariance."

    def evaluate(self, denoise: Denoise, x: Tensor, sigma: float, cases: Tensor, guide: bool) -> Evaluation:
        with torch.set_grad_enabled(guide):
            x = x.detach().requires_grad_(guide)
            denoised = denoise(x, sigma)
            misfit = self.values[cases].to(x.dtype) - self.sensors.read(denoised)
            if self.whitener is not None:
                misfit = misfit @ self.whitener
            data = [(weight, misfit[:, group]) for group, weight in self.terms]
            physics = []
            if self.residual and self.residual_weight and sigma <= self.late_sigma:
                physics.append((self.residual_weight, self.residual(denoised, cases).flatten(1)))
            penalty = torch.stack([weight * error.square().mean(1) for weight, error in data + physics]).sum(0)
            direction = torch.autograd.grad(-self.objective(penalty, data, physics, sigma), x)[0] if guide else None
        return Evaluation(denoised.detach(), -penalty.detach().double(), direction)

    def objective(self, penalty: Tensor, data: Terms, physics: Terms, sigma: float) -> Tensor:
        """The scalar that guidance descends."""
        return penalty.sum()


@dataclass
class FixedStepGuidance(MeanSquaredGuidance):
    """The same `l` weights the particles, but the shift descends plain norms and has no factor `d`:

    `g = -reach grad(sum_j weight_j rms((y - H D)_j) + residual_weight rms(f(D)))`.

    From `late_sigma` down, where the PDE term starts, the readings' terms drop tenfold.
    """

    reach: float = 1.0

    def objective(self, penalty: Tensor, data: Terms, physics: Terms, sigma: float) -> Tensor:
        share = 0.1 if sigma <= self.late_sigma else 1.0
        terms = [(share * weight, error) for weight, error in data] + physics
        return torch.stack([weight * error.norm(dim=1) / error.shape[1] ** 0.5 for weight, error in terms]).sum()

    def step_size(self, variance: float) -> float:
        return self.reach
