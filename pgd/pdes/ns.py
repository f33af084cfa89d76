"""The vorticity equation on the periodic unit square, with the forcing `q = forcing (sin + cos)(2 pi (x + y))`."""

import math

import torch
from torch import Tensor

from pgd.numerics.fourier import Band, Fourier
from pgd.numerics.linear import Linearisation, LinearMap, for_autograd
from pgd.pdes.banded_vorticity import BandedVorticity
from pgd.pdes.base import Fields
from pgd.pdes.evolution import Evolution, in_legs, stable_steps
from pgd.pdes.trajectory import Trajectory
from pgd.pdes.vorticity import Vorticity

SEARCH_COURANT = 3.6  # on `kolmogorov` a run blows up from about 4.4
SPEED_MARGIN = 1.12  # so one that outruns its guessed speed by this factor is redone
COARSENED_FROM = 96  # nodes an axis from which a search's derivatives are approximate, for speed
DEAD_AFTER = 16.0  # an estimate omits waves that viscosity damps by `exp(-16)`, if the flow is too slow to feed them


class NavierStokes(Evolution):
    name = "ns"
    inputs = ("w0",)
    outputs = ("w",)
    periodic = (True, True)
    courant = (2.0, 12.0)
    """Of an exact solve and of an estimate. RK4's own limit is 2.8, and viscosity widens it."""
    own_derivatives = False
    """Whether autograd uses the solver's tangent and adjoint, which save memory. For a trajectory it always does."""

    def check_constants(self) -> None:
        self.require_positive("viscosity", "duration", "steps_per_time")

    def forcing(self, x: Tensor, y: Tensor) -> Tensor:
        phase = 2 * math.pi * (x + y)
        return self.constants["forcing"] * (phase.sin() + phase.cos())

    def terms(self, like: Tensor) -> Vorticity:
        forcing = self.forcing(*self.grid.mesh()).to(like)
        return Vorticity(Fourier(self.grid.shape, like), self.grid.size, self.constants["viscosity"], forcing)

    def solve(self, fields: Fields, parameters: Fields) -> Fields:
        return {"w": self.integrate(fields["w0"], self.duration, self.constants["steps_per_time"], self.courant[0])}

    def trajectory(self, fields: Fields, parameters: Fields, times: Tensor) -> Fields:
        def advance(w: Tensor, start: float, end: float) -> Tensor:
            return self.integrate(w, end - start, self.constants["steps_per_time"], self.courant[0], own=True)

        return {"w": in_legs(fields["w0"], times, advance)}

    def solve_estimate(self, fields: Fields, parameters: Fields) -> Fields:
        w0, shape, viscosity = fields["w0"], self.grid.shape, self.constants["viscosity"]
        terms, steps_per_time = self.terms(w0), 0.1 * self.constants["steps_per_time"]
        speed = terms.top_speed(terms.fourier.waves(w0)) + self.duration * terms.top_speed(terms.forcing[None])
        top = max(math.sqrt(DEAD_AFTER / (viscosity * self.duration)), speed / viscosity)
        nx, ny = (3 * top * side / (2 * math.pi) + 1 for side in self.grid.size)
        if not (nx < 0.75 * shape[0] and ny < 0.75 * shape[1]):
            return {"w": self.integrate(w0, self.duration, steps_per_time, self.courant[1])}
        banded, forcing = self._banded(w0, (16 * math.ceil(nx / 16), 16 * math.ceil(ny / 16)))
        needed = banded.turning(speed, self.duration) / self.courant[1]
        steps = stable_steps(needed, math.ceil(self.duration * steps_per_time), self)

        def linearise(start: Tensor) -> tuple[Tensor, LinearMap]:
            stages = banded.advance(banded.band.amplitudes(start), forcing, self.duration, steps)
            return banded.band.field(stages[-1], shape), Trajectory(banded, stages, self.duration).derivative(shape)

        return {"w": for_autograd(linearise, w0)}

    def evolve(self, state: Tensor, time: float) -> Tensor:
        return self.integrate(state[:, 0], time, 0.5 * self.constants["steps_per_time"], self.courant[0])[:, None]

    def integrate(self, w0: Tensor, time: float, steps_per_time: float, courant: float, own: bool = False) -> Tensor:
        terms, shape = self.terms(w0), self.grid.shape
        speed = terms.top_speed(terms.fourier.waves(w0)) + abs(time) * terms.top_speed(terms.forcing[None])
        steps = stable_steps(terms.turning(speed, time) / courant, math.ceil(abs(time) * steps_per_time), self)

        def linearise(start: Tensor) -> tuple[Tensor, LinearMap]:
            stages: list[Tensor] = []
            end = terms.advance(terms.fourier.waves(start), time, steps, stages.append)
            return terms.fourier.field(end, shape), terms.derivative(stages, time, shape)

        if (own or self.own_derivatives) and w0.requires_grad and torch.is_grad_enabled():
            return for_autograd(linearise, w0)
        return terms.fourier.field(terms.advance(terms.fourier.waves(w0), time, steps), shape)

    def linearised(self, state: Tensor, time: float) -> Linearisation:
        """The value is that of the whole grid's dealiased waves.

        On a large grid in float32, the derivative is within a few percent of the true one. The rough one has half the
        waves of each axis and half the steps, and takes a quarter of the time.
        """
        shape, (trajectory, speed) = self.grid.shape, self._trajectory(state[:, 0], time)
        terms = trajectory.terms

        def derivative(share: float) -> LinearMap:
            band = Band((round(share * terms.band.top[0]), round(share * terms.band.top[1])))
            steps = stable_steps(share * terms.turning(speed, time) / SEARCH_COURANT, 1, self)
            return trajectory.approximate_derivative(shape, band, steps)

        large = min(shape) >= COARSENED_FROM
        exact = derivative(1) if large and state.dtype != torch.float64 else trajectory.derivative(shape)
        rough = derivative(0.5) if large else exact
        return Linearisation(terms.band.field(trajectory.stages[-1], shape)[:, None], exact, rough)

    def _banded(self, like: Tensor, shape: tuple[int, int]) -> tuple[BandedVorticity, Tensor]:
        """The equation on the dealiased waves of a grid of this `shape`, and its forcing."""
        band = Band(((shape[0] - 1) // 3, (shape[1] - 1) // 3))
        terms = BandedVorticity(band, shape, self.grid.size, self.constants["viscosity"], like)
        return terms, band.amplitudes(self.forcing(*self.grid.mesh()).to(like))

    def _trajectory(self, w0: Tensor, time: float) -> tuple[Trajectory, float]:
        """A run in as few steps as are stable, and the flow's top speed on its way."""
        terms, forcing = self._banded(w0, self.grid.shape)
        start = terms.band.amplitudes(w0.detach())
        guess = math.hypot(terms.top_speed(start), time * terms.top_speed(forcing))
        for _ in range(3):
            steps = stable_steps(terms.turning(guess, time) / SEARCH_COURANT, 1, self)
            trajectory = Trajectory(terms, terms.advance(start, forcing, time, steps), time)
            speed = trajectory.top_speed()
            if speed <= SPEED_MARGIN * guess:
                return trajectory, speed
            guess = speed if speed < 2 * guess else 2 * guess  # more, or NaN, is a blow-up
        return trajectory, guess


PROBLEM = NavierStokes
