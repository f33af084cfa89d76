"""Incompressible flow past a cylinder in the unit square: inflow left, outflow right, no-slip walls.

The state is the stream function `psi` on the nodes, so the face velocities of the staggered grid, and the
central-difference velocities on the nodes, have no divergence. Advection is in rotational form, with
second-order Adams-Bashforth steps. The cylinder acts by direct forcing with an incremental pressure.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from pgd.errors import DivergenceError, require
from pgd.pdes.base import Fields, Problem
from pgd.pdes.evolution import stable_steps
from pgd.pdes.laplacian import InverseLaplacian, interior, with_walls

STATES = (("vx0", "vy0"), ("vx", "vy"))


class BoundedNavierStokes(Problem):
    """The parameter `cylinder` is `(case, 3)`: the centre's x and y, and the radius."""

    name = "ns-bounded"
    inputs, outputs = STATES
    parameter_shapes = {"cylinder": (3,)}

    @cached_property
    def _inverse(self) -> InverseLaplacian:
        return InverseLaplacian(self.grid, open_right=True)

    def check_constants(self) -> None:
        self.require_positive("viscosity", "duration")

    def known_zeros(self, parameters: Fields) -> Tensor | None:
        if "cylinder" not in parameters:
            return None
        centre_x, centre_y, radius = parameters["cylinder"].double().T[..., None, None]
        x, y = (coordinate.to(radius) for coordinate in self.grid.mesh())
        return (x - centre_x) ** 2 + (y - centre_y) ** 2 < radius**2

    def derived(self, fields: Fields) -> Fields:
        names = zip(("speed0", "speed"), STATES, strict=True)
        return {name: torch.hypot(fields[vx], fields[vy]) for name, (vx, vy) in names if vx in fields and vy in fields}

    def residual(self, fields: Fields, parameters: Fields) -> Tensor:
        """`(case, 6, x, y)`: for each state, the divergence, and both components where they must vanish."""
        hx, hy = self.grid.spacing
        fixed = torch.zeros_like(fields["vx"], dtype=torch.bool)
        fixed[..., 0] = fixed[..., -1] = True
        if (cylinder := self.known_zeros(parameters)) is not None:
            fixed |= cylinder
        fixed_or_inflow = fixed.clone()
        fixed_or_inflow[:, 0] = True
        terms = []
        for vx, vy in ((fields[first], fields[second]) for first, second in STATES):
            divergence = (vx[:, 2:, 1:-1] - vx[:, :-2, 1:-1]) / hx + (vy[:, 1:-1, 2:] - vy[:, 1:-1, :-2]) / hy
            terms += [with_walls(divergence / 2), vx * fixed / hx, vy * fixed_or_inflow / hy]
        return torch.stack(terms, 1)

    def admissible(self, fields: Fields, parameters: Fields) -> Fields:
        psi = self._stream_function(fields["vx0"], fields["vy0"])
        vx0, vy0 = self._velocity(psi, self._solid(parameters, psi))
        return {**fields, "vx0": vx0, "vy0": vy0}

    def solve(self, fields: Fields, parameters: Fields) -> Fields:
        run = self.trajectory(fields, parameters, torch.tensor([self.constants["duration"]], dtype=torch.float64))
        return {name: states[:, 0] for name, states in run.items()}

    def trajectory(self, fields: Fields, parameters: Fields, times: Tensor) -> Fields:
        require("cylinder" in parameters, "ns-bounded's solver needs the parameter `cylinder`: [x, y, radius].")
        psi = self._stream_function(fields["vx0"], fields["vy0"])
        vx, vy = zip(*self._run(psi, parameters, times.tolist(), self.constants["duration"]), strict=True)
        return {"vx": torch.stack(vx, 1), "vy": torch.stack(vy, 1)}

    def advance(self, psi: Tensor, parameters: Fields, duration: float) -> tuple[Tensor, Tensor]:
        """The node velocities, `duration` after the flow `psi` has been made to go round the cylinder."""
        return next(self._run(psi, parameters, [duration], duration))

    def _run(self, psi: Tensor, parameters: Fields, times: list[float], span: float) -> Iterator[tuple[Tensor, Tensor]]:
        """The steps divide the `span` evenly, and the rising `times` are interpolated between them."""
        solid = self._solid(parameters, psi)
        solid_x = (solid[:, 1:-1, 1:] & solid[:, 1:-1, :-1]).to(psi)
        solid_y = (solid[:, 1:, 1:-1] & solid[:, :-1, 1:-1]).to(psi)
        for _ in range(20):
            u, v = self._faces(psi)
            psi = psi - self._project(solid_x * u[:, 1:-1], solid_y * v[..., 1:-1])
        u, v = self._faces(psi)
        steps = self._steps(u, v, span)
        stable_steps(times[-1] / span * steps, 1, self)  # refuses a time out of reach
        dt, before, taken = span / steps, psi, 0
        pressure_x, pressure_y, earlier = torch.zeros_like(solid_x), torch.zeros_like(solid_y), None
        for position in (time / span * steps for time in times):
            while taken < position:
                now = self._acceleration(u, v)
                du, dv = (torch.lerp(old, new, 1.5).mul_(dt) for old, new in zip(earlier or now, now, strict=True))
                du = torch.lerp(du, pressure_x - u[:, 1:-1], solid_x)
                dv = torch.lerp(dv, pressure_y - v[..., 1:-1], solid_y)
                before, psi, earlier, taken = psi, psi + self._project(du, dv), now, taken + 1
                u, v = self._faces(psi)
                pressure_x, pressure_y = pressure_x - u[:, 1:-1], pressure_y - v[..., 1:-1]
            if not psi.detach().sum().isfinite():
                raise DivergenceError("ns-bounded blew up. Raise the viscosity or the resolution.")
            yield self._velocity(psi.lerp(before, taken - position), solid)

    def _steps(self, u: Tensor, v: Tensor, duration: float) -> int:
        h, viscosity = min(self.grid.spacing), self.constants["viscosity"]
        speed = max(u.detach().abs().max().item(), v.detach().abs().max().item())
        # Advection, diffusion, and the weak growth of Adams-Bashforth that viscosity has to outweigh.
        rate = max(speed / (0.6 * h), 12 * viscosity / h**2, (speed**4 / (4 * viscosity * h**2)) ** (1 / 3))
        return stable_steps(duration * rate, 8, self)

    def _solid(self, parameters: Fields, like: Tensor) -> Tensor:
        """The cylinder's nodes and their neighbours: constant `psi` there stops the flow on the former."""
        inside = self.known_zeros(parameters)
        if inside is None:
            return torch.zeros_like(like, dtype=torch.bool)
        solid = inside | inside.roll(1, 1) | inside.roll(-1, 1) | inside.roll(1, 2) | inside.roll(-1, 2)
        require(
            solid.sum() == interior(solid).sum(),
            "The cylinder touches the boundary. Move it, shrink it or raise the resolution.",
        )
        return solid

    def _faces(self, psi: Tensor) -> tuple[Tensor, Tensor]:
        """`u` at `(i, j + 1/2)` and `v` at `(i + 1/2, j)`."""
        hx, hy = self.grid.spacing
        return psi.diff(dim=2).mul_(1 / hy), psi.diff(dim=1).mul_(-1 / hx)

    def _acceleration(self, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """`velocity x vorticity + viscosity lap velocity` on the interior faces."""
        (hx, hy), viscosity = self.grid.spacing, self.constants["viscosity"]
        u = torch.cat([-u[..., :1], u, -u[..., -1:]], 2)
        v = torch.cat([-v[:, :1], v, v[:, -1:]], 1)
        vorticity = v.diff(dim=1).mul_(1 / hx).sub_(u.diff(dim=2), alpha=1 / hy)
        along, across = vorticity[:, 1:-1], vorticity[..., 1:-1]
        lift_x = (v[:, 2:-1] + v[:, 1:-2]).mul_(0.25) * along
        lift_y = (u[..., 2:-1] + u[..., 1:-2]).mul_(-0.25) * across
        return (
            (lift_x[..., 1:] + lift_x[..., :-1]).sub_(along.diff(dim=2), alpha=viscosity / hy),
            (lift_y[:, 1:] + lift_y[:, :-1]).add_(across.diff(dim=1), alpha=viscosity / hx),
        )

    def _project(self, u: Tensor, v: Tensor) -> Tensor:
        """The stream function of the divergence-free part of interior face velocities."""
        hx, hy = self.grid.spacing
        psi = with_walls(self._inverse(v.diff(dim=1).mul_(1 / hx).sub_(u.diff(dim=2), alpha=1 / hy)))
        psi[:, -1] = psi[:, -2]
        return psi

    def _stream_function(self, vx: Tensor, vy: Tensor) -> Tensor:
        u, v = _to_faces(vx), _to_faces(vy.mT).mT
        inflow = pad(u[:, :1].cumsum(2) * self.grid.spacing[1], (1, 0))
        return inflow + self._project(u[:, 1:-1] - u[:, :1], v[..., 1:-1])

    def _velocity(self, psi: Tensor, solid: Tensor) -> tuple[Tensor, Tensor]:
        level = (psi * solid).sum((1, 2), keepdim=True) / solid.sum((1, 2), keepdim=True).clamp(min=1)
        u, v = self._faces(torch.where(solid, level, psi))
        return pad((u[..., 1:] + u[..., :-1]) / 2, (1, 1)), pad((v[:, 1:] + v[:, :-1]) / 2, (0, 0, 1, 1))


def _to_faces(nodes: Tensor) -> Tensor:
    """Undo the face-to-node average along the last axis, to fourth order."""
    mean = (nodes[..., 1:] + nodes[..., :-1]) / 2
    return mean - pad(mean.diff(n=2) / 4, (1, 1))


PROBLEM = BoundedNavierStokes
