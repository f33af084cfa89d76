"""The vorticity equation on the periodic unit square, with the forcing `q = forcing (sin + cos)(2 pi (x + y))`."""

import math

import torch
from torch import Tensor

from pgd.numerics.fourier import BandedFourier, Fourier
from pgd.numerics.linear import Linearisation, LinearMap, for_autograd
from pgd.pdes.base import Fields
from pgd.pdes.evolution import Evolution, stable_steps
from pgd.pdes.vorticity import Vorticity

SEARCH_COURANT, COARSENED_FROM = 3.2, 96
"""A search on a grid of so many nodes an axis, or more, runs on three quarters of them."""


class NavierStokes(Evolution):
    name = "ns"
    inputs = ("w0",)
    outputs = ("w",)
    periodic = (True, True)
    courant = (2.0, 12.0)
    """Of an exact solve and of an estimate. RK4's own limit is 2.8, and viscosity widens it."""
    own_derivatives = False
    """Whether autograd uses the solver's tangent and adjoint, which saves memory over many steps."""

    def check_constants(self) -> None:
        self.require_positive("viscosity", "duration", "steps_per_time")

    def forcing(self, x: Tensor, y: Tensor) -> Tensor:
        phase = 2 * math.pi * (x + y)
        return self.constants["forcing"] * (phase.sin() + phase.cos())

    def terms(self, like: Tensor, coarse: tuple[int, int] | None = None) -> Vorticity:
        fourier = BandedFourier(coarse, like) if coarse else Fourier(self.grid.shape, like)
        return Vorticity(fourier, self.grid.size, self.constants["viscosity"], self.forcing(*self.grid.mesh()).to(like))

    def solve(self, fields: Fields, parameters: Fields) -> Fields:
        return {"w": self.integrate(fields["w0"], self.duration, self.constants["steps_per_time"], self.courant[0])}

    def solve_estimate(self, fields: Fields, parameters: Fields) -> Fields:
        steps_per_time = 0.1 * self.constants["steps_per_time"]
        return {"w": self.integrate(fields["w0"], self.duration, steps_per_time, self.courant[1])}

    def evolve(self, state: Tensor, time: float) -> Tensor:
        return self.integrate(state[:, 0], time, 0.5 * self.constants["steps_per_time"], self.courant[0])[:, None]

    def integrate(self, w0: Tensor, time: float, steps_per_time: float, courant: float) -> Tensor:
        terms, shape = self.terms(w0), self.grid.shape
        speed = terms.top_speed(terms.fourier.waves(w0)) + abs(time) * terms.top_speed(terms.forcing[None])
        steps = stable_steps(terms.turning(speed, time) / courant, math.ceil(abs(time) * steps_per_time), self)

        def linearise(start: Tensor) -> tuple[Tensor, LinearMap]:
            stages: list[Tensor] = []
            end = terms.advance(terms.fourier.waves(start), time, steps, stages.append)
            return terms.fourier.field(end, shape), terms.derivative(stages, time, shape)

        if self.own_derivatives and w0.requires_grad and torch.is_grad_enabled():
            return for_autograd(linearise, w0)
        return terms.fourier.field(terms.advance(terms.fourier.waves(w0), time, steps), shape)

    def linearised(self, state: Tensor, time: float) -> Linearisation:
        """The rough derivative takes every second node and step of the flow, and about a sixth of the time."""
        shape = self.grid.shape
        coarsened = min(shape) >= COARSENED_FROM
        nx, ny = (4 * (3 * n // 16) for n in shape)
        terms = self.terms(state, (nx, ny) if coarsened else None)
        start = terms.fourier.waves(state[:, 0])
        speed = math.hypot(terms.top_speed(start), time * terms.top_speed(terms.forcing[None]))
        for margin in (1, 2):  # the flow may gather speed on its way
            stages: list[Tensor] = []
            pairs = stable_steps(margin * terms.turning(speed, time) / SEARCH_COURANT / 2, 1, self)
            end = terms.advance(start, time, 2 * pairs, stages.append)
            if not end.abs().max() > 10 * start.abs().max() + time * terms.forcing.abs().max() and end.isfinite().all():
                break
        exact = rough = terms.derivative(stages, time, shape)
        if coarsened:
            kept = [velocity[..., ::2, ::2].contiguous() for velocity in stages[::4] + stages[-1:]]
            halved = [kept[2 * pair + stage] for pair in range(pairs) for stage in (0, 1, 1, 2)]
            rough = self.terms(state, (nx // 2, ny // 2)).derivative(halved, time, shape)
        return Linearisation(terms.fourier.field(end, shape)[:, None], exact, rough)


PROBLEM = NavierStokes
