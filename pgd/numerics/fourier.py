"""Between periodic fields `(..., X, Y)` and the amplitudes of their waves."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2


class Fourier:
    """All the waves of a grid of this `shape`, in the layout of `rfft2`."""

    def __init__(self, shape: tuple[int, int], like: Tensor) -> None:
        self.shape, self.like = shape, like

    def modes(self) -> tuple[Tensor, Tensor]:
        """The whole wavenumbers in x, as a column, and in y, as a row."""
        nx, ny = self.shape
        mx = torch.fft.fftfreq(nx, 1 / nx, device=self.like.device).round()
        my = torch.arange(ny // 2 + 1, device=self.like.device)
        return mx.to(self.like)[:, None], my.to(self.like)[None]

    def synthesise(self, waves: Tensor) -> Tensor:
        return irfft2(waves, self.shape, norm="forward")

    def analyse(self, field: Tensor) -> Tensor:
        """The amplitudes times the number of nodes."""
        return rfft2(field)

    def waves(self, field: Tensor) -> Tensor:
        """The amplitudes of a field on any grid."""
        return _resampled(rfft2(field, norm="forward"), field.shape[-2:], self.shape)

    def field(self, waves: Tensor, shape: Sequence[int]) -> Tensor:
        return irfft2(_resampled(waves, self.shape, shape), shape, norm="forward")


class Band(NamedTuple):
    """The waves whose whole wavenumbers are within `top` on each axis, as amplitudes from `-top` to `top`."""

    top: tuple[int, int]

    def modes(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The whole wavenumbers in x, as a column, and in y, as a row."""
        mx, my = (torch.arange(-top, top + 1, device=like.device).to(like) for top in self.top)
        return mx[:, None], my[None]

    def amplitudes(self, field: Tensor) -> Tensor:
        """Of a real field on any grid that holds the band."""
        (kx, ky), waves = self.top, rfft2(field, norm="forward")
        upper = torch.cat([waves[..., waves.shape[-2] - kx :, : ky + 1], waves[..., : kx + 1, : ky + 1]], -2)
        return torch.cat([upper[..., 1:].flip(-2, -1).conj(), upper], -1)

    def field(self, amplitudes: Tensor, shape: Sequence[int]) -> Tensor:
        kx, ky = self.top
        waves = amplitudes.new_zeros(*amplitudes.shape[:-2], shape[0], shape[1] // 2 + 1)
        waves[..., : kx + 1, : ky + 1] = amplitudes[..., kx:, ky:]
        waves[..., shape[0] - kx :, : ky + 1] = amplitudes[..., :kx, ky:]
        return irfft2(waves, shape, norm="forward")

    def cropped(self, amplitudes: Tensor) -> Tensor:
        """This band's part of a wider one."""
        x, y = (slice(n // 2 - top, n // 2 + top + 1) for n, top in zip(amplitudes.shape[-2:], self.top, strict=True))
        return amplitudes[..., x, y]


def resampled(field: Tensor, shape: Sequence[int]) -> Tensor:
    """The same waves on another grid, as far as it holds them."""
    return irfft2(_resampled(rfft2(field, norm="forward"), field.shape[-2:], shape), shape, norm="forward")


def _resampled(waves: Tensor, old: Sequence[int], new: Sequence[int]) -> Tensor:
    """Keeps the waves that both grids hold, without an even grid's shortest, which has no phase."""
    if tuple(old) == tuple(new):
        return waves
    kx, ky = ((min(pair) + 1) // 2 for pair in zip(old, new, strict=True))
    moved = waves.new_zeros(*waves.shape[:-2], new[0], new[1] // 2 + 1)
    moved[..., :kx, :ky], moved[..., 1 - kx :, :ky] = waves[..., :kx, :ky], waves[..., 1 - kx :, :ky]
    return moved
