"""Draws straight from a Gaussian posterior: a draw of the prior, plus its misfit to the readings, kriged.

Each model gives normalised fields, in rows ordered `(case, draw)`.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from pgd.gaussian.inverses import inverse
from pgd.gaussian.tapered import TaperedCovariance
from pgd.methods.batch import Batch
from pgd.numerics.krylov import Operator
from pgd.prior.file import Prior
from pgd.sampling.kriging import Kriging
from pgd.sampling.randomness import CaseNoise, generator
from pgd.sampling.system import SensorSystem

POOL, MATCHED_DRAWS = 64, 4


def from_fit(batch: Batch, system: SensorSystem, noise: CaseNoise) -> Tensor:
    """`x + C H' (H C H' + R)^-1 (y - H x - e)`, with `C` the fit's covariance and `x` drawn from it."""
    prior = batch.fit.covariance.colour(noise.normal(batch.fit.mean[None]))
    errors = noise.normal(batch.values) * system.noise_variance(math.inf).sqrt()
    weights = system.solve(batch.of_rows(noise) - system.sensors.read(prior) - errors, math.inf)
    return prior + torch.cat([system.lift(rows, math.inf, exact=True).float() for rows in weights.split(16)])


class FromArchive:
    """An archive's prior draws are costly and not quite Gaussian, so each case mixes its own from a shared pool.

    The posterior's mean and variance are known exactly, and from four draws up the draws are shifted and scaled,
    node by node, to have them.
    """

    def __init__(self, covariance: TaperedCovariance, seed: int) -> None:
        self.covariance, self.seed = covariance, seed
        self._latest: Kriging | None = None
        self._pool = covariance.offset.new_empty(0)

    def __call__(self, batch: Batch, noise: CaseNoise, nugget: float) -> Tensor:
        covariance, sensors = self.covariance, batch.sensors
        if not (self._latest and self._latest.sensors.at_same_places(sensors)):
            self._latest = Kriging(covariance, sensors)
        if not len(self._pool):
            self._pool = covariance.draws(max(POOL, noise.draws), generator(self.seed, 0, 0))
        kriging, mixing = self._latest, noise.normal(self._pool.T[:1])
        priors = (mixing / mixing.norm(dim=1, keepdim=True)) @ self._pool
        variance = sensors.noise**2 / batch.cases[0].factor + nugget
        errors = noise.normal(batch.values) * variance.sqrt()
        misfits = [batch.values - kriging.read(covariance.offset[None]), -kriging.read(priors) - errors]
        shifts, left = kriging.condition(torch.cat(misfits), variance)
        means, scatter = (
            shifts[: len(batch.cases), None],
            (priors + shifts[len(batch.cases) :]).unflatten(0, (-1, noise.draws)),
        )
        if noise.draws >= MATCHED_DRAWS:
            scatter = scatter - scatter.mean(1, keepdim=True)
            scatter *= (left / scatter.var(1, keepdim=True).clamp(min=1e-20)).sqrt()
        factors = priors.new_tensor([case.factor for case in batch.cases])[:, None, None]
        x = priors.new_zeros(len(priors), batch.fit.mean.numel())
        x[:, covariance.values] = (covariance.offset + means + factors.sqrt() * scatter).flatten(0, 1)
        return x.view(-1, *batch.fit.mean.shape)


class ThroughSolver:
    """For a linear PDE. Only the inputs come from the fit, and the readings see them through the solver, `G = H S`.

    The fit's own link between inputs and outputs holds for its strongest modes alone.
    """

    def __init__(self, batch: Batch, system: SensorSystem, prior: Prior) -> None:
        self.batch, self.inputs = batch, len(batch.problem.inputs)
        # The readings' covariance is formed from its root in float64, which needs far less of a nugget.
        self._noise = torch.lerp(batch.sensors.noise**2, system.noise_variance(math.inf), 1e-3)
        self.covariance = batch.fit.covariance.of_channels(range(self.inputs), prior.training.get("cases", math.inf))

    def __call__(self, batch: Batch, noise: CaseNoise) -> Tensor:
        rows, solve = self._model
        white = noise.normal(rows[:1]).double()
        errors = noise.normal(batch.values) * self._noise.sqrt()
        white = white + solve(batch.of_rows(noise) - self._at_mean - white @ rows.T - errors) @ rows
        return self._solved(self.covariance.from_white(white.float()))

    def _solved(self, inputs: Tensor) -> Tensor:
        x = torch.cat([inputs, inputs.new_zeros(len(inputs), len(self.batch.problem.outputs), *inputs.shape[2:])], 1)
        return self.batch.solved(x, torch.zeros(len(x), dtype=torch.long, device=x.device))

    @cached_property
    def _at_mean(self) -> Tensor:
        return self.batch.sensors.read(self._solved(torch.zeros_like(self.covariance.tail_variance)[None]))

    @cached_property
    def _model(self) -> tuple[Tensor, Operator]:
        """`G C^(1/2)`, `(M, values)`, and the inverse of `G C G' + R`."""
        sensors, covariance = self.batch.sensors, self.covariance
        rows = sensors.noise.new_empty(len(sensors), covariance.tail_variance.numel())
        units = torch.eye(len(sensors), device=rows.device)
        for size in {len(part) for part in units.split(16)}:
            with torch.enable_grad():
                inputs = covariance.tail_variance.new_zeros(size, *covariance.tail_variance.shape).requires_grad_()
                read = sensors.read(self._solved(inputs))
            for own, part in zip(rows.split(16), units.split(16), strict=True):
                if len(part) == size:
                    own.copy_(covariance.to_white(torch.autograd.grad(read, inputs, part, retain_graph=True)[0]))
        return rows, inverse(rows @ rows.T + self._noise.diag())
