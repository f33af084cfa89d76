"""What the rest of the package asks of a covariance."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from pgd.numerics import CaseNoise
from pgd.observation import Observation

FIELDS_AT_ONCE = 16  # in a product with the covariance, which bounds the memory


class Modes(NamedTuple):
    """`H C H'` is about `U V diag(variance) V' U' + diag(white)`, and exactly that between two channels.

    `U` is block diagonal, with the `readings (m, k)` of each channel's modes. `V` stacks their `vectors (k, K)`.
    """

    readings: list[Tensor]
    vectors: list[Tensor]
    variance: Tensor
    white: Tensor


class Covariance(ABC):
    """The covariance `C` of normalised fields `(B, C, ...)`. It is never formed.

    A new kind defines the first three methods. It overrides the others where it has a quicker way.
    """

    @abstractmethod
    def product(self, x: Tensor) -> Tensor:
        """`C x`, in the precision of `x`."""

    @abstractmethod
    def diagonal(self) -> Tensor:
        """The variance of every value, `(C, ...)`."""

    @abstractmethod
    def draws(self, noise: CaseNoise) -> Tensor:
        """A draw from `N(0, C)` for each row of the noise."""

    def at_noise(self, sigma: float) -> "Covariance":
        """What is left once every value is seen through noise: `C s^2 / (C + s^2)`."""
        from pgd.gaussian.conditioning import condition

        like = self.diagonal()
        index, ones = torch.arange(like.numel(), device=like.device), torch.ones_like(like).flatten().double()
        channel, node = index // like[0].numel(), (index % like[0].numel())[:, None].double()
        parts = channel, node, index[:, None], ones[:, None], sigma * ones, 0 * ones[None]
        return condition(self, Observation(tuple(like.shape), *parts))

    def channel_variance(self) -> Tensor:
        """Each channel's mean variance, `(C,)`."""
        return self.diagonal().flatten(1).mean(1)

    def lift(self, observation: Observation, weights: Tensor) -> Tensor:
        """`C H' weights`: `(B, M)` to `(B, C, ...)`, in the precision of the weights."""
        return torch.cat([self.product(observation.transpose(rows)) for rows in weights.split(FIELDS_AT_ONCE)])

    def columns(self, observation: Observation) -> Iterator[tuple[Tensor, Tensor]]:
        """`C H'` in blocks: some flat indices `(n,)` into the fields, and those rows `(n, M)`. Other rows are zero."""
        whole = self.lift(observation, torch.eye(len(observation)).to(observation.noise)).flatten(1).T
        yield torch.arange(len(whole), device=whole.device), whole

    def reading_product(self, observation: Observation, weights: Tensor) -> Tensor:
        """`H C H' weights`, for each row of `weights (B, M)`."""
        return torch.cat([observation.read(self.lift(observation, rows)) for rows in weights.split(FIELDS_AT_ONCE)])

    def matrix(self, observation: Observation) -> Tensor:
        """`H C H'`, `(M, M)` float64. The caller must not change it."""
        return self.reading_product(observation, torch.eye(len(observation)).to(observation.noise))

    def leading_modes(self, observation: Observation) -> Modes | None:
        """The few modes that hold most of `H C H'` and all that joins its channels, if there are such."""
        return None

    def block(self, observation: Observation, channel: int) -> Tensor:
        """`H C H'` among the readings of one channel."""
        return self.matrix(observation.select(observation.blocks[channel]))


class Gaussian(NamedTuple):
    """Of normalised fields. `mean` is `(C, ...)`."""

    mean: Tensor
    covariance: Covariance
