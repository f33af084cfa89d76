"""One Gauss-Newton step towards both the readings and the denoiser's estimate, through a chaotic solver."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.gaussian.spectral import Gain, SpectralCovariance
from pgd.numerics.krylov import conjugate_gradients
from pgd.numerics.linear import Linearisation, LinearMap

VARIANCE_FLOOR, BAND_EDGES = 1e-6, (-3, 3, 13)
"""Modes are grouped into bands by the `logspace` of their prior variance."""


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
        bands = [
            lambda variance, band=band: (_band(variance) == band).to(variance) for band in range(BAND_EDGES[2] + 1)
        ]
        energy = torch.stack([_dot(image, self.covariance.filter(image, own)).flatten() for own in bands], 1)
        modes = torch.stack([self.covariance.mean_variance(own).mean() for own in bands]) * image[0].numel()
        return energy.clamp(min=0) / modes.clamp(min=1)

    def step(
        self, here: Linearisation, misfit: Tensor, noise: Tensor, pull: Tensor, sigma: float, sensitivity: Tensor
    ) -> Tensor:
        """`misfit` and its variance `noise` are `(B, M)`, and `pull` is `D - x`."""
        spread = self.spread(sigma)

        def colour(white: Tensor) -> Tensor:
            return self.covariance.filter(white, spread)

        def curvature(white: Tensor) -> Tensor:
            return white + colour(here.rough.transpose(here.rough.apply(colour(white)) / noise))

        # Large eddies move all the small ones, so they are far stiffer. The factor affects only the speed.
        stiffness = 0.5 * sensitivity * noise.reciprocal().mean(1, keepdim=True)

        def precondition(white: Tensor) -> Tensor:
            return self.covariance.filter(white, lambda lam: 1 / (1 + spread(lam) ** 2 * stiffness[:, _band(lam[0])]))

        to_prior = self.covariance.filter(pull, lambda lam: 1 / spread(lam))
        descent = to_prior + colour(here.exact.transpose(misfit / noise))
        white = conjugate_gradients(curvature, precondition, descent, self.iterations, axes=3)[0]
        direction = colour(white)
        felt = (here.exact.apply(direction).square() / noise).sum(1).view(-1, 1, 1, 1)
        return direction * _dot(white, descent) / (_dot(white, white) + felt).clamp(min=1e-20)

    def jolt(self, white: Tensor, sigma: float) -> Tensor:
        """What `D - x` gains if the prior's mean moves by `sqrt(lam) white`."""
        return self.covariance.filter(white, lambda lam: lam.sqrt() / (1 + lam / sigma**2))

    def spread(self, sigma: float) -> Gain:
        """`sqrt(C)`."""
        return lambda variance: (1 / (variance + VARIANCE_FLOOR) + sigma**-2).rsqrt()


def _band(variance: Tensor) -> Tensor:
    return torch.bucketize(variance, torch.logspace(*BAND_EDGES, device=variance.device))


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum((1, 2, 3), keepdim=True)
