"""Between periodic fields `(..., X, Y)` and the amplitudes of their waves, in the layout of `rfft2`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2


class Fourier:
    """All the waves of a grid of this `shape`. `band` is the smallest grid that holds them."""

    def __init__(self, shape: tuple[int, int], like: Tensor) -> None:
        self.shape, self.band, self.like = shape, shape, like

    def modes(self) -> tuple[Tensor, Tensor]:
        """The whole wavenumbers in x, as a column, and in y, as a row."""
        nx, ny = self.band
        mx, my = torch.fft.fftfreq(nx, 1 / nx).round(), torch.arange(ny // 2 + 1)
        return mx.to(self.like)[:, None], my.to(self.like)[None]

    def synthesise(self, waves: Tensor) -> Tensor:
        return irfft2(waves, self.shape, norm="forward")

    def analyse(self, field: Tensor) -> Tensor:
        """The amplitudes times the number of nodes."""
        return rfft2(field)

    def waves(self, field: Tensor) -> Tensor:
        """The amplitudes of a field on any grid."""
        return _resampled(rfft2(field, norm="forward"), field.shape[-2:], self.band)

    def field(self, waves: Tensor, shape: Sequence[int]) -> Tensor:
        return irfft2(_resampled(waves, self.band, shape), shape, norm="forward")


class BandedFourier(Fourier):
    """Only the waves that 2/3 dealiasing keeps, by matrix products, which beat the FFT on small grids."""

    def __init__(self, shape: tuple[int, int], like: Tensor) -> None:
        super().__init__(shape, like)
        nx, ny = shape
        self.band = 2 * ((nx - 1) // 3) + 1, 2 * ((ny - 1) // 3) + 1
        mx, my = self.modes()
        x, y = (2 * math.pi / n * torch.arange(n).to(like) for n in shape)
        self.from_x = torch.polar(torch.ones_like(mx * x), -(mx * x))
        self.to_x = self.from_x.mH.resolve_conj().contiguous()
        self.from_y = torch.stack([(y[:, None] * my).cos(), -(y[:, None] * my).sin()], 2).flatten(1)
        self.to_y = (self.from_y * (1 + (my > 0)).repeat_interleave(2, 1)).T.contiguous()

    def synthesise(self, waves: Tensor) -> Tensor:
        return torch.view_as_real(_each(self.to_x, waves)).flatten(-2) @ self.to_y

    def analyse(self, field: Tensor) -> Tensor:
        return _each(self.from_x, torch.view_as_complex((field @ self.from_y).unflatten(-1, (-1, 2))))


def _each(matrix: Tensor, stack: Tensor) -> Tensor:
    """`matrix @ stack`, which torch would do through two copies."""
    flat = stack.flatten(0, -3)
    return torch.bmm(matrix.expand(len(flat), -1, -1), flat).unflatten(0, stack.shape[:-2])


def _resampled(waves: Tensor, old: Sequence[int], new: Sequence[int]) -> Tensor:
    """Keeps the waves that both grids hold, without an even grid's shortest, which has no phase."""
    if tuple(old) == tuple(new):
        return waves
    kx, ky = ((min(pair) + 1) // 2 for pair in zip(old, new, strict=True))
    moved = waves.new_zeros(*waves.shape[:-2], new[0], new[1] // 2 + 1)
    moved[..., :kx, :ky], moved[..., 1 - kx :, :ky] = waves[..., :kx, :ky], waves[..., 1 - kx :, :ky]
    return moved
