"""Problems that pgd does not ship, on 32 x 32 nodes, as a user would write them.

Each makes its input from `LATENT` standard normal numbers, so that a reference posterior can be found under the
generator's own prior. `READINGS` of the output are taken with the standard deviation `NOISE`.
"""

from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

import pgd
from pgd.pdes import Fields

N = 32
X, Y = torch.meshgrid(*[torch.linspace(0, 1, N)] * 2, indexing="ij")
WAVES = torch.fft.fftfreq(N, 1 / N)[:, None] ** 2 + torch.fft.rfftfreq(N, 1 / N) ** 2


def smooth(white: Tensor, waves: float, power: float = 1.5) -> Tensor:
    """Gaussian fields of unit variance from `white (case, N * N)`, with a spectrum that falls beyond `waves`."""
    gain = (1 + WAVES / waves**2) ** -power
    size = torch.fft.irfft2(gain**2 + 0j, (N, N))[0, 0].sqrt()
    return torch.fft.irfft2(torch.fft.rfft2(white.view(-1, N, N)) * gain / size, (N, N))


class Leaks(pgd.Problem):
    """Two small sources, and steady advection and diffusion. The solver is NumPy's, so it has no gradient."""

    inputs, outputs = ("q",), ("c",)
    LATENT, READINGS, NOISE = 6, 16, 0.0005

    def __init__(self, *given: Any, **constants: Any) -> None:
        super().__init__(*given, **constants)
        h, eye = 1 / (N - 1), np.eye(N)
        second, first = (np.eye(N, k=1) + np.eye(N, k=-1) - 2 * eye) / h**2, (eye - np.eye(N, k=-1)) / h
        operator = np.kron(first - 0.05 * second, eye) + np.kron(eye, 0.4 * first - 0.05 * second)
        self.green = np.linalg.inv(operator).astype(np.float32)

    def generate(self, z: Tensor) -> Tensor:
        x, y, strength = torch.special.ndtr(z).view(-1, 3, 2, 1, 1).unbind(1)
        squares = (X - 0.1 - 0.7 * x) ** 2 + (Y - 0.1 - 0.7 * y) ** 2
        return ((0.5 + strength) * (-squares / (2 * 0.05**2)).exp()).sum(1)

    def solve(self, fields: Fields, parameters: Fields) -> Fields:
        return {"c": torch.from_numpy(fields["q"].numpy().reshape(-1, N * N) @ self.green.T).view(-1, N, N)}


def discs(z: Tensor) -> Tensor:
    """Each of any place, radius and contrast, from four numbers."""
    x, y, radius, contrast = torch.special.ndtr(z).view(len(z), 4, -1, 1, 1).unbind(1)
    distance = ((X - 0.25 - 0.5 * x) ** 2 + (Y - 0.25 - 0.5 * y) ** 2).sqrt()
    return ((0.5 + 0.5 * contrast) * (60 * (0.07 + 0.08 * radius - distance)).sigmoid()).sum(1)


class Inclusions(pgd.Problem):
    """Two discs scatter a plane wave, of which only the amplitude is read. SciPy solves it, with no gradient."""

    inputs, outputs = ("n",), ("amplitude",)
    LATENT, READINGS, NOISE = 8, 48, 0.02

    def generate(self, z: Tensor) -> Tensor:
        return 0.4 * discs(z)

    def solve(self, fields: Fields, parameters: Fields) -> Fields:
        kh, amplitudes = 14 / (N - 1), []
        incident, bands = np.exp(14j * X.numpy()).ravel(), np.zeros((2 * N + 1, N, N), np.complex64)
        bands[0], bands[2 * N], bands[N - 1, :, 1:], bands[N + 1, :, :-1] = 1, 1, 1, 1
        for n in fields["n"].numpy():
            bands[N] = kh**2 * (1 + n) - 4
            bands[N, [0, -1]] += np.exp(1j * kh)  # the scattered wave leaves through the walls
            bands[N, :, [0, -1]] += np.exp(1j * kh)
            source = (-(kh**2) * n.ravel() * incident).astype(np.complex64)
            amplitudes.append(abs(incident + scipy.linalg.solve_banded((N, N), bands.reshape(-1, N * N), source)))
        return {"amplitude": torch.from_numpy(np.array(amplitudes)).view(-1, N, N).float()}


class Channels(pgd.Problem):
    """Log-permeability in two facies, with texture, and Darcy flow to a well. SciPy solves it, with no gradient."""

    inputs, outputs = ("k",), ("p",)
    LATENT, READINGS, NOISE = 2 * N * N, 36, 0.003

    def generate(self, z: Tensor) -> Tensor:
        facies, texture = z.chunk(2, 1)
        return 2 * (8 * (0.5 - smooth(facies, 2.0, 2.0).abs())).sigmoid() - 1 + 0.2 * smooth(texture, 5.0)

    def solve(self, fields: Fields, parameters: Fields) -> Fields:
        pressures = []
        for k in np.exp(fields["k"].numpy().clip(-4, 4).astype(float)):
            along_x, along_y = 2 / (1 / k[1:] + 1 / k[:-1]), 2 / (1 / k[:, 1:] + 1 / k[:, :-1])
            bands, source = np.zeros((N + 1, N, N)), np.zeros((N, N))
            bands[N, :-1], bands[1, :, :-1] = -along_x, -along_y
            bands[0] = -bands[N] - bands[1] - np.roll(bands[N], 1, 0) - np.roll(bands[1], 1, 1)
            bands[0, [0, -1]] += 2 * k[[0, -1]]
            source[0], source[N // 2, N // 2] = 2 * k[0], -0.5
            pressures.append(scipy.linalg.solveh_banded(bands.reshape(N + 1, -1), source.ravel(), lower=True))
        return {"p": torch.from_numpy(np.array(pressures)).view(-1, N, N).float()}


class Phases(pgd.Problem):
    """Allen-Cahn from a Gaussian state, until the phases have separated. It is written in torch."""

    inputs, outputs, periodic = ("u0",), ("u",), (True, True)
    LATENT, READINGS, NOISE = N * N, 150, 0.05

    def generate(self, z: Tensor) -> Tensor:
        return 0.25 * smooth(z, 3.0)

    def solve(self, fields: Fields, parameters: Fields) -> Fields:
        u, step = fields["u0"], 0.3
        decay, growth = (-step * 0.02 * WAVES).exp().to(u), np.exp(2 * step)
        for _ in range(10):
            u = torch.fft.irfft2(torch.fft.rfft2(u * (growth / (1 + (growth - 1) * u**2)).sqrt()) * decay, (N, N))
        return {"u": u}


class Traces(pgd.Problem):
    """A pulse crosses two slow lenses, and eight receivers record it at twelve times. It is written in torch."""

    inputs, outputs = ("speed",), ()
    LATENT, READINGS, NOISE = 8, 0, 0.002

    def generate(self, z: Tensor) -> Tensor:
        return 1 - 0.2 * discs(z)

    def measure(self, fields: Fields, parameters: Fields) -> Fields:
        courant = (0.6 * fields["speed"].clamp(0.3, 1.15)) ** 2
        before = now = (-((X - 0.1) ** 2 + (Y - 0.5) ** 2) / (2 * 0.06**2)).exp().to(courant).expand_as(courant)
        traces = []
        for step in range(64):
            edged = torch.nn.functional.pad(now, (1, 1, 1, 1))
            around = edged[:, 2:, 1:-1] + edged[:, :-2, 1:-1] + edged[:, 1:-1, 2:] + edged[:, 1:-1, :-2]
            before, now = now, 2 * now - before + courant * (around - 4 * now)
            if step >= 16 and step % 4 == 3:
                traces.append(now[:, [28, 28, 28, 28, 20, 20, 12, 12], [4, 12, 19, 27, 3, 28, 3, 28]])
        return {"traces": torch.stack(traces, 2).flatten(1)}


PROBLEMS: dict[str, Any] = {kind.__name__.lower(): kind for kind in (Leaks, Inclusions, Channels, Phases, Traces)}
