"""A covariance of a few modes and a white remainder. It needs no grid, so it serves every domain."""

import copy
from collections.abc import Iterator

import scipy
import torch
from torch import Tensor, nn

from pgd.gaussian.covariance import Covariance
from pgd.gaussian.spectral import Gain, posterior_variance
from pgd.numerics import CaseNoise, full_precision
from pgd.observation import Observation

VALUES_AT_ONCE = 2**14  # of each mode in a product, which bounds the memory


class LowRankCovariance(nn.Module, Covariance):
    """`C = U' diag(variance) U + white (I - U' U)`.

    The rows of `U` are the orthonormal `modes (K, C, ...)`, strongest first, with their `variance (K,)`. The scalar
    `white` is the variance in every other direction.
    """

    names = ("modes", "variance", "white")
    modes: Tensor
    variance: Tensor
    white: Tensor

    def __init__(self, modes: Tensor, variance: Tensor, white: Tensor) -> None:
        super().__init__()
        for name, value in zip(self.names, (modes, variance, white), strict=True):
            self.register_buffer(name, value.contiguous(), persistent=False)

    @full_precision()
    def coefficients(self, x: Tensor) -> Tensor:
        """`U x`: `(B, C, ...)` to `(B, K)`."""
        parts = zip(x.flatten(1).split(VALUES_AT_ONCE, 1), self._blocks(x.dtype), strict=True)
        return torch.stack([values @ block.T for values, block in parts]).sum(0)

    @full_precision()
    def fields(self, coefficients: Tensor) -> Tensor:
        """The sum of the first modes, with `coefficients (B, k)`."""
        parts = [coefficients @ block[: coefficients.shape[1]] for block in self._blocks(coefficients.dtype)]
        return torch.cat(parts, 1).view(-1, *self.modes.shape[1:])

    def filter(self, x: Tensor, gain: Gain) -> Tensor:
        """`gain(C) x`. `gain` maps variances `(1, n)` to that shape or to `(B, n)`."""
        rest = gain(self.white.view(1, 1).to(x.dtype))
        along_modes = self.fields(self.coefficients(x) * (gain(self.variance[None].to(x.dtype)) - rest))
        return along_modes + (rest * x.flatten(1)).view_as(x)

    def colour(self, white: Tensor, sigma: float = 0.0) -> Tensor:
        """White noise as a draw from `N(0, C + sigma^2)`."""
        return self.filter(white, lambda variance: (variance + sigma**2).sqrt())

    def product(self, x: Tensor) -> Tensor:
        return self.filter(x, lambda variance: variance)

    def diagonal(self) -> Tensor:
        parts = [(self.variance - self.white) @ block.square() for block in self._blocks(self.modes.dtype)]
        return (torch.cat(parts) + self.white).clamp(min=0).view(self.modes.shape[1:])

    def draws(self, noise: CaseNoise) -> Tensor:
        return self.colour(noise.normal(self.modes))

    def with_variances(self, variance: Tensor, white: Tensor) -> "LowRankCovariance":
        """On the same modes, which are shared."""
        changed = copy.copy(self)
        changed._buffers = self._buffers | {"variance": variance, "white": white}
        return changed

    def at_noise(self, sigma: float) -> "LowRankCovariance":
        return self.with_variances(*map(posterior_variance(sigma), (self.variance, self.white)))

    def read_modes(self, observation: Observation) -> Tensor:
        """`U H'`, `(K, M)` float64."""
        return observation.remember(self.modes, lambda: observation.read(self.modes).double())

    def lift(self, observation: Observation, weights: Tensor) -> Tensor:
        coefficients = weights.double() @ self.read_modes(observation).T * (self.variance.double() - self.white)
        return self.fields(coefficients.to(weights.dtype)).add_(observation.transpose(self.white * weights))

    def matrix(self, observation: Observation) -> Tensor:
        seen, shared = self.read_modes(observation), observation.remember("overlaps", lambda: overlaps(observation))
        return seen.T * (self.variance.double() - self.white) @ seen + self.white * shared

    def _blocks(self, dtype: torch.dtype) -> Iterator[Tensor]:
        """The modes, a few values at a time, so that a change of precision never copies them whole."""
        return (block.to(dtype) for block in self.modes.flatten(1).split(VALUES_AT_ONCE, 1))


def overlaps(observation: Observation) -> Tensor:
    """`H H'`, `(M, M)`."""
    nodes, weights = observation.nodes.cpu().numpy(), observation.weights.cpu().numpy()
    rows = torch.arange(len(nodes)).repeat_interleave(nodes.shape[1]).numpy()
    reading = scipy.sparse.csr_array((weights.ravel(), (rows, nodes.ravel())))
    return torch.from_numpy((reading @ reading.T).toarray()).to(observation.weights)
