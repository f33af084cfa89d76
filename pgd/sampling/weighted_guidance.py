"""The paper's likelihood, whose terms have weights, in its two forms."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.sampling.guidance import Denoise, Evaluation, Guidance, Physics
from pgd.sampling.sensors import Sensors


@dataclass
class MeanSquaredGuidance(Guidance):
    """`l = -sum_j weight_j mean((y - H D)_j^2) - residual_weight mean(f(D)^2)`, and the shift is `d grad l`.

    `values` is `y`, `(case, M)`. `terms` pairs each group `j` of readings, the coefficient's and the
    solution's, with its weight. `f` is the PDE's `residual`. One backward pass serves all terms.
    """

    sensors: Sensors
    values: Tensor
    terms: list[tuple[slice, float]]
    residual: Physics | None = None
    residual_weight: float = 0.0
    whitener: Tensor | None = None

    remedy = "Lower --coefficient_weight, --solution_weight and --residual_weight, or use --guidance covariance."

    def evaluate(self, denoise: Denoise, x: Tensor, sigma: float, cases: Tensor, guide: bool) -> Evaluation:
        with torch.set_grad_enabled(guide):
            x = x.detach().requires_grad_(guide)
            denoised = denoise(x, sigma)
            misfit = self.values[cases].to(x.dtype) - self.sensors.read(denoised)
            if self.whitener is not None:
                misfit = misfit @ self.whitener
            data = torch.stack([weight * self.size(misfit[:, group]) for group, weight in self.terms]).sum(0)
            data_share, physics_share = self.shares(sigma)
            physics = torch.zeros_like(data)
            if self.residual and self.residual_weight and physics_share:
                physics = self.residual_weight * self.residual_size(self.residual(denoised, cases).flatten(1))
            objective = (data_share * data + physics).sum()
            direction = torch.autograd.grad(-objective, x)[0] if guide else None
        return Evaluation(denoised.detach(), -(data + physics).detach().double(), direction)

    def size(self, misfit: Tensor) -> Tensor:
        return misfit.square().mean(1)

    def residual_size(self, residual: Tensor) -> Tensor:
        return residual.square().mean(1)

    def shares(self, sigma: float) -> tuple[float, bool]:
        """The factor on the readings' gradient, and whether the PDE term acts."""
        return 1.0, True


@dataclass
class FixedStepGuidance(MeanSquaredGuidance):
    """`l = -sum_j weight_j |(y - H D)_j| - residual_weight rms(f(D))`, and the shift is `grad l`, with no `d`.

    The PDE term acts only at levels up to `late_sigma`, where the readings' shift drops tenfold.
    With a `whitener`, the misfit is multiplied by it first.
    """

    late_sigma: float = 0.0

    def size(self, misfit: Tensor) -> Tensor:
        return misfit.norm(dim=1)

    def residual_size(self, residual: Tensor) -> Tensor:
        return residual.norm(dim=1) / residual.shape[1] ** 0.5

    def shares(self, sigma: float) -> tuple[float, bool]:
        return (0.1, True) if sigma <= self.late_sigma else (1.0, False)

    def step_size(self, variance: float) -> float:
        return 1.0
