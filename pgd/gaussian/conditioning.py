"""A Gaussian, given an observation. Every solve with the readings' covariance `K = H C H' + R` goes through here."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from pgd.errors import warn
from pgd.gaussian.covariance import Covariance
from pgd.gaussian.inverses import Cholesky, Neighbourhoods, by_channel, woodbury
from pgd.gaussian.kernel import CACHE_BYTES, Kernel
from pgd.gaussian.local import Local
from pgd.numerics import CaseNoise, TensorMap, conjugate_gradients, generator
from pgd.observation import Observation

FACTOR_LIMIT = 4200  # the most readings whose `K` is factored, at a cubic cost; above it, solves iterate or are local
LOCAL_READINGS = 1000  # a kernel is conditioned locally sooner, where that is faster: past this many readings,
LOCAL_ENTRIES = 3e7  # and this many entries of `C H'`
FULL_SOLVE = (400, 1e-4)  # the most iterations, and their tolerance
QUICK_SOLVE = (12, 3e-2)  # the same, for a sampler that corrects the solve at its next step
VARIANCE_DRAWS = 128  # for a variance that has no formula; its standard error is then an eighth
VARIANCE_FLOOR = 1e-12  # keeps exact readings from dividing by zero


def condition(
    covariance: Covariance, observation: Observation, jitter: float = 0.0, sigma: float = math.inf
) -> "Conditioned":
    """`N(0, C)` given `y = H x + e`. With `sigma`, `C` is the covariance at that noise level.

    `jitter` is added to the noise's variance, as a share of each channel's mean variance, and keeps `K` invertible.
    The factors are kept for later cases with the same sensors and noise.
    """
    if not len(observation):
        return Unconditioned(covariance if math.isinf(sigma) else covariance.at_noise(sigma), observation)
    if (noise := observation.noise_key) not in observation.posteriors:
        observation.posteriors.clear()
    kept, key = observation.posteriors.setdefault(noise, {}), (covariance, jitter, sigma)
    if key not in kept:
        if len(kept) > max(1, CACHE_BYTES // (8 * min(len(observation), FACTOR_LIMIT) ** 2)):
            kept.popitem()  # noise levels recur in order, so the earliest are the ones worth keeping
        kept[key] = Conditioned(covariance if math.isinf(sigma) else covariance.at_noise(sigma), observation, jitter)
    return kept[key]


class Conditioned(Covariance):
    """The posterior. Its covariance is `C - C H' K^-1 H C`, and its methods take rows of readings, `y (B, M)`."""

    def __init__(self, prior: Covariance, observation: Observation, jitter: float = 0.0) -> None:
        self.prior, self.observation = prior, replace(observation, posteriors={})  # or they would hold each other
        added = jitter * prior.channel_variance().double()[observation.channel] if jitter else 0
        self.noise_variance = observation.noise**2 + added + VARIANCE_FLOOR
        count, nodes = len(observation), len(prior.values) if isinstance(prior, Kernel) else 0
        self.local = nodes > 0 and (count > FACTOR_LIMIT or (count > LOCAL_READINGS and count * nodes > LOCAL_ENTRIES))
        self.factored = count <= FACTOR_LIMIT and not self.local
        self._variance: Tensor | None = None

    def solve(self, values: Tensor, quick: bool = False) -> Tensor:
        """`K^-1 y`. A `quick` solve may stop early."""
        if self.local:
            return self._root.solve(values)
        if self.factored:
            return self._inverse(values)
        iterations, tolerance = QUICK_SOLVE if quick else FULL_SOLVE
        weights, converged = conjugate_gradients(self._times_k, self._inverse, values, iterations, tolerance)
        if not (converged or quick):
            warn(
                f"The solve for {len(self.observation):,} readings did not converge in {iterations} iterations, so the "
                "fields may miss them. Give the readings a noise level, or raise --nugget."
            )
        return weights

    def solve_nearby(self, product: TensorMap, values: Tensor, iterations: int) -> Tensor:
        """`(A + R)^-1 y`, roughly, for the `product` with an `A` that is near `H C H'`."""
        return conjugate_gradients(
            lambda weights: product(weights) + self.noise_variance * weights, self._inverse, values, iterations
        )[0]

    def mean(self, values: Tensor, dtype: torch.dtype = torch.float64, quick: bool = False) -> Tensor:
        """`C H' K^-1 y`, `(B, C, ...)`."""
        if self.local:
            return self.moments(values)[0].to(dtype)
        return self.prior.lift(self.observation, self.solve(values, quick).to(dtype))

    def moments(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """`mean` and `diagonal`, from one pass over `C H'`."""
        if isinstance(self._root, Local):
            mean, variance = self._root.moments(values)
            self._variance = self._root.kernel.as_fields(variance[None].float())[0]
            return self._root.kernel.as_fields(mean), self._variance
        if self._variance is None and not isinstance(self._root, Cholesky):
            self._variance = self.draws(CaseNoise([generator(0)], VARIANCE_DRAWS)).square().mean(0)
        if self._variance is not None:
            return self.mean(values), self._variance
        assert isinstance(self._root, Cholesky)
        variance, weights = self.prior.diagonal().double().clone(), self._root.solve(values)
        mean = variance.new_zeros(len(values), *variance.shape)
        for index, rows in self.prior.columns(self.observation):
            rows = rows.double()
            mean.flatten(1)[:, index] = weights @ rows.T
            variance.view(-1)[index] -= self._root.whiten(rows).square_().sum(1)
        self._variance = variance.clamp(min=0).float()
        return mean, self._variance

    def update(
        self, draws: Tensor, values: Tensor, errors: Tensor, dtype: torch.dtype = torch.float64, quick: bool = False
    ) -> Tensor:
        """Draws of the prior become draws of the posterior: `x + C H' K^-1 (y - H x - sqrt(R) errors)`."""
        misfit = values - self.observation.read(draws) - errors * self.noise_variance.sqrt()
        return draws + self.mean(misfit, dtype, quick).to(draws.dtype)

    def log_likelihood(self, values: Tensor) -> Tensor:
        """`log N(y; 0, K)`, `(B,)`. Above `FACTOR_LIMIT`, the determinant is that of each reading's neighbourhood."""
        constant = self._root.log_determinant() + len(self.observation) * math.log(2 * math.pi)
        return -0.5 * ((values * self.solve(values)).sum(1) + constant)

    def leave_one_out(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Each reading less its prediction from the others, `(K^-1 y)_i / K^-1_ii`, and its variance `1 / K^-1_ii`."""
        precision = self._root.inverse_diagonal()
        return self.solve(values) / precision, 1 / precision

    def product(self, x: Tensor) -> Tensor:
        image = self.prior.product(x)
        return image - self.mean(self.observation.read(image).double()).to(x.dtype)

    def draws(self, noise: CaseNoise) -> Tensor:
        return self.update(self.prior.draws(noise), 0 * self.noise_variance, noise.normal(self.noise_variance[None]))

    def diagonal(self) -> Tensor:
        """The variance: by formula where `K` is factored or solves are local, and else of `VARIANCE_DRAWS` draws."""
        return self.moments(0 * self.noise_variance[None])[1] if self._variance is None else self._variance

    def whitener(self, power: float) -> Tensor:
        """`K^-power`, scaled to leave the variance of a typical misfit as it is."""
        values, vectors = self._eigenvectors
        gains = values.clamp(min=VARIANCE_FLOOR) ** -power
        return (vectors * gains * (values.sum() / (values * gains**2).sum()).sqrt()) @ vectors.T

    @cached_property
    def _eigenvectors(self) -> tuple[Tensor, Tensor]:
        return torch.linalg.eigh(self._matrix(self.observation, self.noise_variance))

    @cached_property
    def _root(self) -> Cholesky | Neighbourhoods | Local:
        observation, variance = self.observation, self.noise_variance
        if self.local and isinstance(self.prior, Kernel):
            return Local(self.prior, observation, variance)
        if self.factored:
            return Cholesky(self._matrix(observation, variance))
        return Neighbourhoods(lambda rows: self._matrix(observation.select(rows), variance[rows]), observation.points)

    @cached_property
    def _inverse(self) -> TensorMap:
        """`K^-1` itself up to `FACTOR_LIMIT` readings, and a preconditioner above."""
        observation = self.observation
        modes = self.prior.leading_modes(observation) if len(observation.blocks) > 1 or not self.factored else None
        if modes and not self.factored:
            return woodbury(modes, self.noise_variance)
        if not modes or 2 * sum(map(len, modes.vectors)) > len(observation):
            return self._root.solve
        blocks = [
            self.prior.block(observation, channel) + self.noise_variance[rows].diag()
            for channel, rows in observation.blocks.items()
        ]
        return by_channel(blocks, modes)

    def _matrix(self, observation: Observation, noise_variance: Tensor) -> Tensor:
        return self.prior.matrix(observation) + noise_variance.diag()

    def _times_k(self, weights: Tensor) -> Tensor:
        return self.prior.reading_product(self.observation, weights) + self.noise_variance * weights


class Unconditioned(Conditioned):
    """Given no readings, as in a forecast."""

    def solve(self, values: Tensor, quick: bool = False) -> Tensor:
        return values

    def mean(self, values: Tensor, dtype: torch.dtype = torch.float64, quick: bool = False) -> Tensor:
        return values.new_zeros(len(values), *self.observation.shape, dtype=dtype)

    def moments(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return self.mean(values), self.prior.diagonal()

    def product(self, x: Tensor) -> Tensor:
        return self.prior.product(x)

    def update(
        self, draws: Tensor, values: Tensor, errors: Tensor, dtype: torch.dtype = torch.float64, quick: bool = False
    ) -> Tensor:
        return draws

    def _matrix(self, observation: Observation, noise_variance: Tensor) -> Tensor:
        return noise_variance.diag()
