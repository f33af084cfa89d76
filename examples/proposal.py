"""A proposal of your own: DDIM's step, with the guidance's shift added.

PYTHONPATH=examples python -m pgd.predict --data data/darcy_test.h5 --proposal proposal.DDIM --cases 2
"""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

import pgd


@dataclass
class DDIM(pgd.Proposal):
    """`x' = G + sqrt(t^2 - c^2) (x - G) / s + c z`, with `c = eta t sqrt(1 - t^2 / s^2)` and `G` the guided `D`."""

    eta: float = 0.5

    def step(self, model: Any, x: Tensor, here: Any, s: float, t: float, noise: Any) -> pgd.Move:
        guided = here.denoised + s**2 * here.direction
        fresh = self.eta * t * math.sqrt(1 - (t / s) ** 2)
        return pgd.Move(guided + math.sqrt(t**2 - fresh**2) * (x - guided) / s + fresh * noise.normal(x))
