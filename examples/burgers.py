"""A PDE of your own: viscous Burgers, `u_t + (u^2 / 2)_x = viscosity u_xx`, on a space-time grid.

The grid's x is space, periodic on [0, 1), and its y is time. Run this file to write training cases, and the
readings of five fixed sensors on one more case, into a folder.
"""

import csv
import sys
from pathlib import Path

import numpy as np
import torch

from pgd import Grid, Problem


class Burgers(Problem):
    outputs = ("u",)
    viscosity = 0.02

    def make_grid(self, shape: tuple[int, int]) -> Grid:
        return Grid(shape, size=(1.0, 0.5), periodic=(True, False))

    def tendency(self, u: torch.Tensor) -> torch.Tensor:
        """`u_t` by central differences; axis 1 is space."""
        dx = self.grid.spacing[0]
        right, left = u.roll(-1, 1), u.roll(1, 1)
        return (left**2 - right**2) / (4 * dx) + self.viscosity * (right - 2 * u + left) / dx**2

    def residual(self, fields: dict[str, torch.Tensor], parameters: dict[str, torch.Tensor]) -> torch.Tensor:
        """The trapezoidal rule between successive times."""
        u = fields["u"]
        rate = self.tendency(u)
        return u.diff(dim=2) / self.grid.spacing[1] - (rate[..., 1:] + rate[..., :-1]) / 2


def simulate(problem: Burgers, cases: int, seed: int, substeps: int = 20) -> np.ndarray:
    """Random smooth initial states, integrated by the midpoint rule: `(case, space, time)`."""
    wavenumbers = torch.arange(1, 5)
    sines, cosines = torch.randn(2, cases, 4, generator=torch.Generator().manual_seed(seed)) * 0.4 / wavenumbers
    phase = 2 * torch.pi * wavenumbers[:, None] * problem.grid.axis(0).float()
    states, dt = [sines @ phase.sin() + cosines @ phase.cos()], problem.grid.spacing[1] / substeps
    while len(states) < problem.grid.shape[1]:
        u = states[-1]
        for _ in range(substeps):
            u = u + dt * problem.tendency(u + dt / 2 * problem.tendency(u))
        states.append(u)
    return torch.stack(states, 2).numpy()


def main(folder: Path, cases: int = 2000) -> None:
    problem = Burgers((48, 32))
    folder.mkdir(parents=True, exist_ok=True)
    np.savez(folder / "train.npz", u=simulate(problem, cases, seed=0))
    truth = simulate(problem, 1, seed=2)[0]
    np.save(folder / "truth.npy", truth)
    positions, times = (problem.grid.axis(axis).tolist() for axis in (0, 1))
    with (folder / "sensors.csv").open("w", newline="") as file:
        rows = [(positions[i], t, truth[i, j]) for i in (4, 14, 24, 33, 43) for j, t in enumerate(times)]
        csv.writer(file).writerows([("x", "y", "u"), *rows])
    print(f"wrote train.npz, sensors.csv and truth.npy in {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "data/burgers"))
