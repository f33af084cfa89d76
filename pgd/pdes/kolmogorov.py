"""Turbulence: the vorticity equation on the periodic square of side `2 pi`, with the forcing `q = -forcing cos 4y`."""

import math

import torch
from torch import Tensor

from pgd.domain import Grid
from pgd.pdes.ns import NavierStokes

FORCED_WAVES = 4  # the 4 of `cos 4y`


class Kolmogorov(NavierStokes):
    name = "kolmogorov"
    stationary = own_derivatives = True
    courant = (2.8, 3.0)

    def make_grid(self, shape: tuple[int, int]) -> Grid:
        return Grid(shape, (2 * math.pi, 2 * math.pi), self.periodic)

    def forcing(self, x: Tensor, y: Tensor) -> Tensor:
        return -self.constants["forcing"] * (FORCED_WAVES * y).cos()

    def mirrored(self, fields: Tensor) -> Tensor:
        """Any shift in x, and whole forced waves in y. A reflection negates `w`, so it goes with half a wave more."""
        nx, ny = self.grid.shape
        half_wave, remainder = divmod(ny, 2 * FORCED_WAVES)
        moved = []
        for case in fields:
            shift, waves, flip_x, flip_y = (int(torch.randint(n, ())) for n in (nx, FORCED_WAVES, 2, 2))
            if remainder:  # the grid holds only the half turn
                waves, flip_y = 0, flip_x
            odd = flip_x ^ flip_y
            case = case.flip([axis for axis, flip in ((1, flip_x), (2, flip_y)) if flip])
            moved.append((-1) ** odd * case.roll((shift, flip_y + (2 * waves + odd) * half_wave), (1, 2)))
        return torch.stack(moved)


PROBLEM = Kolmogorov
