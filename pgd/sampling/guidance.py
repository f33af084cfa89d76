"""What the SMC loop asks of a guidance method. On its own, the base class samples the prior."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.sampling.randomness import CaseNoise

Denoise = Callable[[Tensor, float], Tensor]
"""`D(x, s)` on `(B, C, X, Y)`."""

Physics = Callable[[Tensor, Tensor], Tensor]
"""A differentiable function of fields `(B, C, X, Y)` and the position `(B,)` of each row's case in the batch."""


@dataclass
class Evaluation:
    """At particles `x` and level `s`: `D(x, s)`, `l = log p(y | x, s)` in float64, and the direction of guidance."""

    denoised: Tensor
    log_likelihood: Tensor
    direction: Tensor | None = None

    def __getitem__(self, rows: Tensor | slice) -> "Evaluation":
        direction = None if self.direction is None else self.direction[rows]
        return Evaluation(self.denoised[rows], self.log_likelihood[rows], direction)


class Guidance:
    values: Tensor
    """The readings, `(case, M)`, of any guidance that has some."""
    remedy = "Raise --steps."
    """What to change if the sampler diverges."""

    def evaluate(self, denoise: Denoise, x: Tensor, sigma: float, cases: Tensor, guide: bool) -> Evaluation:
        """The direction, which may cost a backward pass, is only needed with `guide`."""
        return Evaluation(denoise(x, sigma), x.new_zeros(len(x), dtype=torch.float64), torch.zeros_like(x))

    def draw(self, denoised: Tensor, sigma: float, cases: Tensor, white: Tensor, errors: Tensor) -> Tensor:
        """A clean field given `D` and the readings, from standard normal `white` fields and `errors (B, M)`."""
        raise NotImplementedError

    def step_size(self, variance: float) -> float:
        """The shift of a step that removes `variance = s^2 - t^2`, as a multiple of the direction."""
        return variance


class GuidedModel:
    """A denoiser and its guidance on all particles, `chunk` rows at a time to bound memory. `D(x, 0) = x`."""

    def __init__(self, denoiser: Denoise, guidance: Guidance, cases: Tensor, chunk: int = 16) -> None:
        self.denoiser, self.guidance, self.cases, self.chunk = denoiser, guidance, cases, chunk
        self.calls = 0

    def denoise(self, x: Tensor, sigma: float) -> Tensor:
        return _join([self._denoise(rows, sigma) for rows in x.split(self.chunk)])

    def evaluate(self, x: Tensor, sigma: float, guide: bool) -> Evaluation:
        chunks = zip(x.split(self.chunk), self.cases.split(self.chunk), strict=True)
        parts = [self.guidance.evaluate(self._denoise, rows, sigma, cases, guide) for rows, cases in chunks]
        directions = [part.direction for part in parts if part.direction is not None]
        return Evaluation(
            _join([part.denoised for part in parts]),
            _join([part.log_likelihood for part in parts]),
            _join(directions) if directions else None,
        )

    def draw(self, denoised: Tensor, sigma: float, noise: CaseNoise) -> Tensor:
        parts = denoised, self.cases, noise.normal(denoised), noise.normal(self.guidance.values)
        chunks = zip(*(part.split(self.chunk) for part in parts), strict=True)
        return _join([self.guidance.draw(rows, sigma, *others) for rows, *others in chunks])

    def _denoise(self, x: Tensor, sigma: float) -> Tensor:
        if sigma == 0:
            return x
        self.calls += len(x)
        return self.denoiser(x, sigma)


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)
