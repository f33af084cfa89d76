"""Three competing species: `s_t = div(Ds grad s) + s (1 - s - sum_r competition[s, r] r)`."""

import torch
from torch import Tensor

from pgd.errors import require
from pgd.numerics import TensorMap, full_precision
from pgd.pdes.base import Fields
from pgd.pdes.reaction_diffusion import ReactionDiffusion

OFF_DIAGONAL = ([0, 0, 1, 1, 2, 2], [1, 2, 0, 2, 0, 1])


class Competition(ReactionDiffusion):
    name = "rd3"
    inputs = ("Du", "Dv", "Dz", "u0", "v0", "z0")
    outputs = ("u", "v", "z")
    unobserved = ("u0", "v0", "z0")
    parameter_shapes = {"competition": (3, 3)}

    def diffusion(self, diffusivity: Tensor) -> TensorMap:
        """`div(D grad)` at unit spacing, on linear elements cut from node `(i, j)` to `(i + 1, j + 1)`.

        An edge conducts with the mean of `D` over its two triangles.
        """
        diagonal = diffusivity + diffusivity.roll((-1, -1), (-2, -1))
        below, above = diagonal + diffusivity.roll(-1, -2), diagonal + diffusivity.roll(-1, -1)
        edges_x, edges_y = (below + above.roll(1, -1)) / 6, (above + below.roll(1, -2)) / 6

        def apply(state: Tensor) -> Tensor:
            flux_x, flux_y = edges_x * state.roll(-1, -2).sub_(state), edges_y * state.roll(-1, -1).sub_(state)
            return (flux_x + flux_y).sub_(flux_x.roll(1, -2)).sub_(flux_y.roll(1, -1))

        return apply

    @full_precision()
    def reaction(self, state: Tensor, parameters: Fields) -> Tensor:
        crowding = state + (parameters["competition"].to(state) @ state.flatten(2)).view_as(state)
        return torch.addcmul(state, state, crowding, value=-1)

    def reaction_rate(self, parameters: Fields) -> float:
        require("competition" in parameters, "rd3's solver needs the parameter `competition`, shaped (case, 3, 3).")
        competition = parameters["competition"].cpu()
        require(competition.min() >= 0, "The competition coefficients must not be negative.")
        return 1 + competition.sum(-1).max().item()

    def residual(self, fields: Fields, parameters: Fields) -> Tensor:
        if "competition" not in parameters:
            parameters = {"competition": self.estimate_competition(fields)}
        return super().residual(fields, parameters)

    @torch.no_grad()
    def estimate_competition(self, fields: Fields, iterations: int = 3, nudge: float = 0.02) -> Tensor:
        """Least squares on the residual, `(case, 3, 3)`. It is nearly linear, so a few Gauss-Newton steps do."""

        def matrix(values: Tensor) -> Tensor:
            competition = values.new_zeros(len(values), 3, 3)
            competition[:, *OFF_DIAGONAL] = values
            return competition

        def misfit(values: Tensor) -> Tensor:
            return self.residual(fields, {"competition": matrix(values)}).flatten(1).double()

        values = fields["u"].new_ones(len(fields["u"]), 6)
        identity = torch.eye(6).to(values)
        for _ in range(iterations):
            here = misfit(values)
            slopes = torch.stack([misfit(values + nudge * unit) - here for unit in identity], 1) / nudge
            step = torch.linalg.solve(slopes @ slopes.mT + 1e-9 * identity, slopes @ here[..., None])[..., 0]
            values = (values - step.to(values)).clamp(0, 10)
        return matrix(values)


PROBLEM = Competition
