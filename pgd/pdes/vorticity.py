"""`w_t + v . grad w = viscosity lap w + q` on a periodic rectangle, `v = (psi_y, -psi_x)`, `-lap psi = w`.

Pseudo-spectral with 2/3 dealiasing, and integrating-factor RK4 in time. With `v = (a, b)`, the advection is
`(d_xx - d_yy)(a b) + d_xy (b^2 - a^2)`, which takes four transforms.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pgd.numerics import LinearMap
from pgd.numerics.fourier import Fourier

BACKWARD_GROWTH = 3.0  # run backwards, viscosity sharpens; no wave grows faster than this, so that noise stays small


class Vorticity:
    """The terms of the equation on `fourier`'s waves, `(B, kx, ky)`. `forcing` is a field on any grid."""

    def __init__(self, fourier: Fourier, size: tuple[float, float], viscosity: float, forcing: Tensor) -> None:
        (nx, ny), (mx, my) = fourier.shape, fourier.modes()
        kx, ky = 2 * math.pi / size[0] * mx, 2 * math.pi / size[1] * my
        squared = kx**2 + ky**2
        stream = torch.where((squared > 0) & (mx.abs() < nx / 2) & (my < ny / 2), 1 / squared, 0)
        kept = ((mx.abs() < nx / 3) & (my < ny / 3)).to(squared)
        self.fourier, self.viscosity, self.decay = fourier, viscosity, viscosity * squared
        self.top_wavenumber = 2 * math.pi / 3 * max(nx / size[0], ny / size[1])
        self.to_velocity = 1j * torch.stack([ky * stream, -kx * stream])
        self.from_products = (kept / (nx * ny) * torch.stack([kx**2 - ky**2, 2 * kx * ky])).to(self.to_velocity)
        self.forcing = fourier.waves(forcing)

    def velocity(self, w: Tensor) -> Tensor:
        """`(B, 2, X, Y)`."""
        return self.fourier.synthesise(self.to_velocity * w.unsqueeze(1))

    def top_speed(self, w: Tensor) -> float:
        return self.velocity(w.detach()).abs().sum(1).max().item()

    def turning(self, speed: float, time: float) -> float:
        """The radians by which the fastest wave turns. Above `speed / viscosity`, a wave dies before it does."""
        return abs(time) * speed * min(self.top_wavenumber, speed / self.viscosity)

    def tendency(self, w: Tensor, seen: Callable[[Tensor], object] | None = None) -> Tensor:
        """`q - v . grad w`. `seen` gets the velocity."""
        velocity = self.velocity(w)
        if seen:
            seen(velocity)
        a, b = velocity.unbind(1)
        products = torch.stack([a * b, torch.addcmul(b * b, a, a, value=-1).mul_(0.5)], 1)
        return self._combine(self.from_products, products).add_(self.forcing)

    def advance(self, w: Tensor, time: float, steps: int, seen: Callable[[Tensor], object] | None = None) -> Tensor:
        """`time` may be negative."""
        return march(lambda stage: self.tendency(stage, seen), w, self.decay, time, steps)

    def derivative(self, velocities: list[Tensor], time: float, shape: Sequence[int]) -> LinearMap:
        """Of `advance`, along the flow whose stages had these `velocities`, on fields `(B, ..., *shape)`.

        RK4's tableau is its own transpose, so the adjoint is the same march through the stages in reverse.
        """

        def linear(order: int, into: Tensor, out_of: Tensor) -> Callable[[Tensor], Tensor]:
            def apply(change: Tensor) -> Tensor:
                stages = iter(velocities[::order])

                def tendency(stage: Tensor) -> Tensor:
                    (a, b), own = next(stages).unbind(1), self.fourier.synthesise(into * stage.unsqueeze(1))
                    products = own * b.unsqueeze(1)
                    (first, second), (one, other) = products.unbind(1), own.unbind(1)
                    first.addcmul_(a, other, value=order)
                    second.addcmul_(a, one, value=-order)
                    return self._combine(out_of, products)

                start = self.fourier.waves(change.detach().reshape(-1, *shape))
                end = march(tendency, start, self.decay, time, len(velocities) // 4)
                return self.fourier.field(end, shape).view_as(change)

            return apply

        adjoint = linear(-1, self.from_products, -self.to_velocity)
        return LinearMap(linear(1, self.to_velocity, self.from_products), adjoint)

    def _combine(self, factors: Tensor, products: Tensor) -> Tensor:
        return torch.add(*(factors * self.fourier.analyse(products)).unbind(1))


def march(tendency: Callable[[Tensor], Tensor], w: Tensor, decay: Tensor, time: float, steps: int) -> Tensor:
    """Integrating-factor RK4 for `w_t = tendency(w) - decay w`."""
    dt = time / steps
    half = torch.exp(-(decay if time > 0 else decay.clamp(max=BACKWARD_GROWTH)) * dt / 2).to(w.dtype)
    for _ in range(steps):
        first, w = half * tendency(w), half * w
        second = tendency(w.add(first, alpha=dt / 2))
        third = tendency(w.add(second, alpha=dt / 2))
        fourth = tendency(half * w.add(third, alpha=dt))
        w = (half * w.add(first.add(second + third, alpha=2), alpha=dt / 6)).add(fourth, alpha=dt / 6)
    return w
