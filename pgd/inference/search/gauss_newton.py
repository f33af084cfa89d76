"""One Gauss-Newton step towards both the readings and the denoiser's estimate, through a chaotic solver."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pgd.gaussian.spectral import Gain, SpectralCovariance
from pgd.numerics import Linearisation, LinearMap, conjugate_gradients

BAND_EDGES = (-3, 3, 13)  # the `logspace` of prior variances that groups modes into bands: two to a decade


class Change(NamedTuple):
    """Of a `state (B, C, X, Y)`, and what that does to the `readings (B, M)`."""

    state: Tensor
    readings: Tensor

    def times(self, factors: Tensor) -> "Change":
        return Change(self.state * factors.view(-1, 1, 1, 1), self.readings * factors.view(-1, 1))

    def plus(self, other: "Change") -> "Change":
        return Change(self.state + other.state, self.readings + other.readings)


@dataclass
class GaussNewton:
    """Descends `|misfit|^2 / R + |x - D|^2 / C` over `x (B, C, X, Y)`, with `C = lam s^2 / (lam + s^2)`.

    The gradient and the step's length come from the exact derivative `G`, and the direction from `iterations` of
    conjugate gradients with the rough one. A rough `G` thus slows the descent, but neither biases nor upsets it.
    """

    covariance: SpectralCovariance
    iterations: int

    def sensitivity(self, derivative: LinearMap, probe: Tensor) -> Tensor:
        """The mean diagonal of `G' G` in each band, `(B, bands)`, from one white `probe (B, M)`."""
        image = derivative.transpose(probe)
        bands = [lambda lam, band=band: (_band(lam) == band).to(lam) for band in range(BAND_EDGES[2] + 1)]
        energy = torch.stack([_dot(image, self.covariance.filter(image, band)) for band in bands], 1)
        modes = torch.stack([self.covariance.mean_variance(band).mean() for band in bands]) * image[0].numel()
        return energy.clamp(min=0) / modes.clamp(min=1)

    def step(
        self,
        here: Linearisation,
        misfit: Tensor,
        noise: Tensor,
        pull: Tensor,
        sigma: float,
        sensitivity: Tensor,
        momentum: Change | None = None,
    ) -> Change:
        """`misfit` and its variance `noise` are `(B, M)`, and `pull` is `D - x`.

        If `momentum` carried the state here, the step also takes back as much of that as lowers the objective.
        """
        std = self.std(sigma)

        def colour(white: Tensor) -> Tensor:
            return self.covariance.filter(white, std)

        def whiten(state: Tensor) -> Tensor:
            return self.covariance.filter(state, lambda lam: 1 / std(lam))

        def curvature(white: Tensor) -> Tensor:
            return white + colour(here.rough.transpose(here.rough.apply(colour(white)) / noise))

        # Large eddies move all the small ones, so they are far stiffer. The factor affects only the speed.
        stiffness = 0.5 * sensitivity * noise.reciprocal().mean(1, keepdim=True)

        def precondition(white: Tensor) -> Tensor:
            return self.covariance.filter(white, lambda lam: 1 / (1 + std(lam) ** 2 * stiffness[:, _band(lam[0])]))

        def inner(one: Change, other: Change) -> Tensor:
            """Under the exact curvature, for changes whose states are whitened."""
            return _dot(one.state, other.state) + _dot(one.readings, other.readings / noise)

        descent = whiten(pull) + colour(here.exact.transpose(misfit / noise))
        white = conjugate_gradients(curvature, precondition, descent, self.iterations, axes=3)[0]
        direction = Change(white, here.exact.apply(colour(white)))
        size = inner(direction, direction).clamp(min=1e-20)
        step = direction.times(_dot(white, descent) / size)
        if momentum:
            carried = Change(whiten(momentum.state), momentum.readings)
            conjugate = carried.plus(direction.times(-inner(direction, carried) / size))
            length = _dot(conjugate.state, descent) / inner(conjugate, conjugate).clamp(min=1e-20)
            step = step.plus(conjugate.times(length.clamp(-1, 0)))
        return Change(colour(step.state), step.readings)

    def shifted_pull(self, white: Tensor, sigma: float) -> Tensor:
        """What `D - x` gains if the prior's mean moves by `sqrt(lam) white`."""
        return self.covariance.filter(white, lambda lam: lam.sqrt() / (1 + lam / sigma**2))

    def std(self, sigma: float) -> Gain:
        """`sqrt(C)`."""
        return lambda variance: (1 / (variance + 1e-6) + sigma**-2).rsqrt()


def _band(variance: Tensor) -> Tensor:
    return torch.bucketize(variance, torch.logspace(*BAND_EDGES, device=variance.device))


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).flatten(1).sum(1)
