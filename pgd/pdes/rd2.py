"""Gray-Scott: `u_t = Du lap u - u v^2 + feed (1 - u)`, `v_t = Dv lap v + u v^2 - (feed + removal) v`."""

import torch
from torch import Tensor

from pgd.errors import require
from pgd.numerics import TensorMap
from pgd.pdes.base import Fields
from pgd.pdes.reaction_diffusion import ReactionDiffusion


class GrayScott(ReactionDiffusion):
    name = "rd2"
    inputs = ("Du", "Dv", "u0", "v0")
    outputs = ("u", "v")
    unobserved = ("u0", "v0")

    def check_constants(self) -> None:
        super().check_constants()
        require(min(self.constants["feed"], self.constants["removal"]) >= 0, "feed and removal must not be negative.")

    def diffusion(self, diffusivity: Tensor) -> TensorMap:
        """`D lap` at unit spacing. Linear elements with lumped mass give the five-point stencil."""

        def apply(state: Tensor) -> Tensor:
            total = state.roll(1, -1).add_(state.roll(-1, -1)).add_(state.roll(1, -2)).add_(state.roll(-1, -2))
            return diffusivity * total.sub_(state, alpha=4)

        return apply

    def reaction(self, state: Tensor, parameters: Fields) -> Tensor:
        u, v = state.unbind(1)
        feed, growth = self.constants["feed"], u * v * v
        return torch.stack([feed - growth.add(u, alpha=feed), growth.sub(v, alpha=feed + self.constants["removal"])], 1)

    def reaction_rate(self, parameters: Fields) -> float:
        return 2 + 2 * (self.constants["feed"] + self.constants["removal"])


PROBLEM = GrayScott
