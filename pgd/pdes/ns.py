"""`w_t + v . grad w = viscosity lap w + q` on the periodic unit square, `v = (psi_y, -psi_x)`, `-lap psi = w`.

Pseudo-spectral with 2/3 dealiasing, and integrating-factor RK4 in time.
"""

import math

import torch
from torch import Tensor

from pgd.pdes.base import Fields
from pgd.pdes.evolution import Evolution, stable_steps


class SpectralVorticity:
    """The terms of the equation on `rfft2` coefficients."""

    def __init__(self, problem: "NavierStokes", like: Tensor) -> None:
        self.shape = nx, ny = problem.grid.shape
        kx = 2 * math.pi * torch.fft.fftfreq(nx, 1 / nx, dtype=like.dtype, device=like.device)[:, None]
        ky = 2 * math.pi * torch.fft.rfftfreq(ny, 1 / ny, dtype=like.dtype, device=like.device)[None]
        squared = kx**2 + ky**2
        stream = torch.where(squared > 0, 1 / squared, 0)
        self.decay = problem.constants["viscosity"] * squared
        self.derivatives = 1j * torch.stack(torch.broadcast_tensors(ky * stream, -kx * stream, kx, ky))
        self.kept = ((kx.abs() < 2 * math.pi * nx / 3) & (ky < 2 * math.pi * ny / 3)).to(self.derivatives.dtype)
        phase = 2 * math.pi * torch.add(*problem.grid.mesh()).to(like)
        self.forcing = torch.fft.rfft2(problem.constants["forcing"] * (phase.sin() + phase.cos()))

    def tendency(self, spectrum: Tensor) -> Tensor:
        """`q - v . grad w`."""
        vx, vy, wx, wy = (torch.fft.irfft2(factor * spectrum, self.shape) for factor in self.derivatives)
        return torch.addcmul(self.forcing, self.kept, torch.fft.rfft2(torch.addcmul(vx * wx, vy, wy)), value=-1)

    def top_speed(self, spectrum: Tensor) -> float:
        velocity = torch.fft.irfft2(self.derivatives[:2] * spectrum.detach().unsqueeze(-3), self.shape)
        return velocity.abs().sum(-3).max().item()


class NavierStokes(Evolution):
    name = "ns"
    inputs = ("w0",)
    outputs = ("w",)
    periodic = (True, True)

    def check_constants(self) -> None:
        self.require_positive("viscosity", "duration", "steps_per_time")

    def solve(self, fields: Fields, parameters: Fields) -> Fields:
        return {"w": self._integrate(fields["w0"], self.constants["steps_per_time"], courant=2.0)}

    def solve_estimate(self, fields: Fields, parameters: Fields) -> Fields:
        return {"w": self._integrate(fields["w0"], 0.1 * self.constants["steps_per_time"], courant=12.0)}

    def _integrate(self, w0: Tensor, steps_per_time: float, courant: float) -> Tensor:
        terms = SpectralVorticity(self, w0)
        w = torch.fft.rfft2(w0)
        speed = terms.top_speed(w) + self.duration * terms.top_speed(terms.forcing)
        # Above speed / viscosity, a wave is damped faster than it is carried.
        wavenumber = min(2 * math.pi * max(self.grid.shape) / 3, speed / self.constants["viscosity"])
        needed = self.duration * speed * wavenumber / courant
        steps = stable_steps(needed, math.ceil(self.duration * steps_per_time), self)
        dt = self.duration / steps
        half = torch.exp(-terms.decay * dt / 2).to(w.dtype)
        for _ in range(steps):
            first, w = half * terms.tendency(w), half * w
            second = terms.tendency(w.add(first, alpha=dt / 2))
            third = terms.tendency(w.add(second, alpha=dt / 2))
            fourth = terms.tendency(half * w.add(third, alpha=dt))
            w = (half * w.add(first.add(second + third, alpha=2), alpha=dt / 6)).add(fourth, alpha=dt / 6)
        return torch.fft.irfft2(w, self.grid.shape)


PROBLEM = NavierStokes
