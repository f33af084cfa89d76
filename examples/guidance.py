"""A guidance of your own: diffusion posterior sampling, whose likelihood widens with the noise level.

PYTHONPATH=examples python -m pgd.predict --data data/darcy_test.h5 --guidance guidance.Annealed --cases 2
"""

from dataclasses import dataclass

from torch import Tensor

import pgd


@dataclass
class Annealed(pgd.Guidance):
    """`l = -|y - H D|^2 / (2 (noise^2 + width s^2))`. pgd differentiates it through the denoiser."""

    width: float = 0.5

    def log_likelihood(self, denoised: Tensor, sigma: float, cases: Tensor) -> Tensor:
        level = max(sigma, 0.01)  # the last weights are taken at a level of zero
        variance = self.target.observation.noise**2 + self.width * level**2
        return -0.5 * (self.target.misfit(denoised, cases).square() / variance).sum(1)
