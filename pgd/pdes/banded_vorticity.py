"""The vorticity equation on a band of waves, with its tangent and adjoint, for searches and guidance.

With the velocity as one complex field `z = a + i b`, the advection is `Im (d_x - i d_y)^2 z^2 / 2`. That takes one
complex FFT each way, in under half the time of the four real ones of `vorticity.py`.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.fft import fft2, ifft2

from pgd.numerics import LinearMap, TensorMap
from pgd.numerics.fourier import Band
from pgd.pdes.vorticity import march


class BandedVorticity:
    """The terms of the equation for the amplitudes `(B, kx, ky)` of a `band`, with products on a grid of this `shape`.

    The amplitudes go into a corner of the FFT's array as they are, which multiplies the field by a plane wave.
    """

    def __init__(
        self, band: Band, shape: tuple[int, int], size: Sequence[float], viscosity: float, like: Tensor
    ) -> None:
        self.band, self.shape, self.size, self.viscosity = band, shape, size, viscosity
        kx, ky = (2 * math.pi / side * modes for side, modes in zip(size, band.modes(like), strict=True))
        squared, wavenumber = kx**2 + ky**2, kx + 1j * ky
        self.decay = viscosity * squared
        self.to_velocity = torch.where(squared > 0, wavenumber / squared, 0)
        self.from_square = -0.25j * wavenumber.conj() ** 2 / math.prod(shape)
        self.corner = (..., slice(2 * band.top[0] + 1), slice(2 * band.top[1] + 1))
        turns = [top * torch.arange(n, device=like.device) % n for top, n in zip(band.top, shape, strict=True)]
        x, y = (2 * math.pi / len(turn) * turn.to(like) for turn in turns)
        self.inverse_wave = torch.exp(-1j * (x[:, None] + y))

    def on(self, band: Band, shape: tuple[int, int]) -> "BandedVorticity":
        """The same equation on another band and grid."""
        return BandedVorticity(band, shape, self.size, self.viscosity, self.decay)

    def top_speed(self, w: Tensor) -> float:
        """The largest `|a| + |b|`."""
        velocity = self.velocity(w)
        return (velocity.real.abs() + velocity.imag.abs()).max().item()

    def turning(self, speed: float, time: float) -> float:
        """The radians by which the fastest wave turns. Above `speed / viscosity`, a wave dies before it does."""
        top = 2 * math.pi * max(top / side for top, side in zip(self.band.top, self.size, strict=True))
        return abs(time) * speed * min(top, speed / self.viscosity)

    def advance(self, w: Tensor, forcing: Tensor, time: float, steps: int) -> list[Tensor]:
        """The amplitudes at every Runge-Kutta stage, and then at the end. `time` may be negative.

        `z^2` holds the plane wave twice, so its amplitudes lie further from the corner. The grid must have over three
        times the band's top wavenumber, as 2/3 dealiasing asks anyway.
        """
        padded, stages = w.new_zeros(len(w), *self.shape), []
        corner, (along_x, along_y) = padded[self.corner], (slice(top, 3 * top + 1) for top in self.band.top)

        def tendency(stage: Tensor) -> Tensor:
            stages.append(stage)
            torch.mul(self.to_velocity, stage, out=corner)
            velocity = ifft2(padded, norm="forward")
            square = fft2(velocity.mul_(velocity))[..., along_x, along_y]
            return _twice_real_part(self.from_square * square).add_(forcing)

        end = march(tendency, w, self.decay, time, steps)
        return [*stages, end]

    def velocity(self, w: Tensor) -> Tensor:
        """`z (..., X, Y)` itself, without the plane wave."""
        padded = w.new_zeros(*w.shape[:-2], *self.shape)
        torch.mul(self.to_velocity, w, out=padded[self.corner])
        return ifft2(padded, norm="forward").mul_(self.inverse_wave)

    def derivative(self, velocities: Sequence[Tensor], time: float, shape: Sequence[int]) -> LinearMap:
        """Of `advance`, along the flow whose stages had these `velocities`, on fields `(B, ..., *shape)`.

        RK4's tableau is its own transpose, so the adjoint is the same march through the stages in reverse, with the
        factors before and after the product exchanged.
        """

        def linear(flow: Sequence[Tensor], before: Tensor, after: Tensor) -> TensorMap:
            def apply(change: Tensor) -> Tensor:
                start, stages = self.band.amplitudes(change.detach().reshape(-1, *shape)), iter(flow)
                padded = start.new_zeros(len(start), *self.shape)
                corner = padded[self.corner]

                def tendency(stage: Tensor) -> Tensor:
                    torch.mul(before, stage, out=corner)
                    product = ifft2(padded, norm="forward").mul_(next(stages))
                    return _twice_real_part(after * fft2(product)[self.corner])

                return self.band.field(march(tendency, start, self.decay, time, len(flow) // 4), shape).view_as(change)

            return apply

        before, after = self.to_velocity, 2 * self.from_square
        adjoint = linear(velocities[::-1], after.flip(0, 1), before.flip(0, 1))
        return LinearMap(linear(velocities, before, after), adjoint)


def _twice_real_part(amplitudes: Tensor) -> Tensor:
    """The amplitudes of `2 Re f`, from those of `f`."""
    return amplitudes.flip(-2, -1).conj_physical_().add_(amplitudes)
