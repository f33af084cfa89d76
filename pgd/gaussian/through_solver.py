"""The covariance of a linear PDE's fields, from that of its inputs."""

from collections.abc import Iterator

import torch
from torch import Tensor

from pgd.gaussian.covariance import FIELDS_AT_ONCE, Covariance
from pgd.gaussian.spectral import SpectralCovariance
from pgd.numerics import CaseNoise, TensorMap
from pgd.observation import Observation


class SolvedCovariance(Covariance):
    """`S C S'`, where `C` is the covariance of the `inputs`, and `S` the linear part of `solve`.

    `solve` maps inputs `(B, inputs, X, Y)` to all the fields, and gives `mean` for inputs of zero. A fit's own link
    between inputs and outputs holds for its strongest modes alone, and the solver's for all.
    """

    def __init__(self, inputs: SpectralCovariance, solve: TensorMap) -> None:
        self.inputs, self.solve = inputs, solve
        self.mean = solve(torch.zeros_like(inputs.tail_variance)[None])[0]

    def product(self, x: Tensor) -> Tensor:
        return self._from_white(torch.cat(list(self._to_white(lambda fields: fields, x))))

    def diagonal(self) -> Tensor:
        like = self.inputs.tail_variance.flatten()
        chosen = torch.arange(len(like), device=like.device).split(FIELDS_AT_ONCE)
        units = (torch.nn.functional.one_hot(index, len(like)).to(like) for index in chosen)
        return sum((self._from_white(white).square().sum(0) for white in units), 0 * self.mean)

    def channel_variance(self) -> Tensor:
        """One, as the fields are normalised. The diagonal would take a solve for each node."""
        return self.mean.new_ones(len(self.mean))

    def draws(self, noise: CaseNoise) -> Tensor:
        return self._from_white(noise.normal(self.inputs.tail_variance.flatten()[None]))

    def lift(self, observation: Observation, weights: Tensor) -> Tensor:
        if self not in observation.memo:
            return super().lift(observation, weights)
        return self._from_white((weights.double() @ observation.memo[self]).float()).to(weights.dtype)

    def matrix(self, observation: Observation) -> Tensor:
        """From its root `H S C^(1/2)`, `(M, inputs' values)`, which needs far less jitter than the product itself."""
        if self not in observation.memo:
            root = observation.noise.new_empty(len(observation), self.inputs.tail_variance.numel())
            parts = self._to_white(observation.read, torch.eye(len(observation)).to(self.mean))
            for rows, part in zip(root.split(FIELDS_AT_ONCE), parts, strict=True):
                rows.copy_(part)
            observation.memo[self] = root
        return observation.memo[self] @ observation.memo[self].T

    def _from_white(self, white: Tensor) -> Tensor:
        inputs = self.inputs.from_white(white)
        return self.solve(inputs) - (self.mean if white.dtype == self.mean.dtype else self.solve(0 * inputs[:1]))

    def _to_white(self, read: TensorMap, weights: Tensor) -> Iterator[Tensor]:
        """`C^(1/2) S' read' weights`, a few rows at a time."""
        value = torch.empty(0)
        for rows in weights.split(FIELDS_AT_ONCE):
            if len(rows) != len(value):
                with torch.enable_grad():
                    inputs = rows.new_zeros(len(rows), *self.inputs.tail_variance.shape).requires_grad_()
                    value = read(self.solve(inputs))
            yield self.inputs.to_white(torch.autograd.grad(value, inputs, rows, retain_graph=True)[0])
