"""The prior of all that a simulator takes: the fields, and any unknown constants."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.diffusion import Denoise
from pgd.gaussian.fit import GaussianFit


@dataclass
class Joint:
    """A row of `x (B, d + K)` holds the normalised fields, flattened, and then the standard scores of `count` unknown
    constants, times `scale`. Those are Gaussian, so their denoiser is known. The diffusion settles them at about the
    noise level `scale`.
    """

    fit: GaussianFit
    count: int = 0
    scale: float = 1.0

    @property
    def row(self) -> Tensor:
        """`(1, d + K)`, zero."""
        return self.fit.mean.new_zeros(1, self.fit.mean.numel() + self.count)

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The fields `(B, C, ...)` and the scores `(B, K)`."""
        fields, constants = x.split([self.fit.mean.numel(), self.count], 1)
        return fields.unflatten(1, self.fit.mean.shape), constants / self.scale

    def join(self, fields: Tensor, scores: Tensor) -> Tensor:
        return torch.cat([fields.flatten(1), self.scale * scores], 1)

    def denoiser(self, denoise: Denoise) -> Denoise:
        """From that of the fields."""
        return lambda x, sigma: self._apply(
            x, lambda fields: denoise(fields, sigma), 1 / (1 + (sigma / self.scale) ** 2)
        )

    def noisy(self, white: Tensor, sigma: float) -> Tensor:
        """A draw of the Gaussian fit, seen through noise `sigma`."""
        return self._apply(
            white, lambda rows: self.fit.covariance.colour(rows, sigma), (self.scale**2 + sigma**2) ** 0.5
        )

    def _apply(self, x: Tensor, of_fields: Callable[[Tensor], Tensor], factor: float) -> Tensor:
        fields, scores = self.split(x)
        return self.join(of_fields(fields), factor * scores)
