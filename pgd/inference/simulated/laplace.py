"""The posterior of unknown constants, with the fields integrated out, through a simulator that has a gradient.

The best fit of fields and constants together is biased wherever the fields are poorly known: it favours constants
under which small fields explain much. Laplace's approximation puts that right. Under the Gaussian fit `C`,

`-log p(y | z) = min_x (|y - G(x, z)|^2 / R + |x|^2 / C) / 2 + log det(S) / 2`, with `S = J C J' + R`,

where `z` holds the constants' standard scores, and `J` is the derivative of the readings `G` in the fields `x`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pgd.errors import warn
from pgd.inference.simulated.sensing import LEAST_NOISE, NUDGE, Sensing
from pgd.numerics import CaseNoise, generator

FIRST_READINGS = 75  # they double each round, so the first rounds are cheap and lead gently to the mode
MOST_READINGS = 2000  # each costs a backward pass a round; more are left to the fields, which widens the intervals
MOST_VALUES = 2**27  # of `J`, which is half a gigabyte
ROUNDS = 14  # at most; the heat equation takes up to ten
SETTLED = 0.7  # posterior standard deviations, of a round's move; on validation runs of ns the next is far shorter
STEPS = 4  # with one `J`; each takes a few solves, and a new `J` hundreds
PROBES = 16  # of the determinant's slope, whose error is then at most a quarter of a standard deviation
HALVINGS = 6  # of a step that does not lower the objective


class Point(NamedTuple):
    """The fields `x = C dual`, both `(1, C, ...)`, and the constants' `scores (1, K)`."""

    x: Tensor
    dual: Tensor
    scores: Tensor


def draw_scores(sensing: Sensing, noise: CaseNoise, chunk: int) -> Tensor:
    """`(draw, K)`, from a Gaussian about the mode. `chunk` rows pass through the simulator at once."""
    mean, count = sensing.batch.fit.mean, sensing.unknowns
    point = Point(0 * mean[None], 0 * mean[None], mean.new_zeros(1, count))
    order = torch.randperm(len(sensing.values), generator=generator(0)).to(mean.device)
    order = order[: min(MOST_READINGS, MOST_VALUES // mean[: len(sensing.problem.inputs)].numel())]
    for number in range(ROUNDS):
        rows = order[: FIRST_READINGS * 2**number]
        before, (point, precision) = point.scores, Round(sensing, point, rows, chunk).descend()
        moved = (point.scores - before).double()
        if number and len(rows) == len(order) and moved @ precision @ moved.T < SETTLED**2:
            break
    else:
        warn("The search for the unknown constants did not settle. Narrow their ranges, or add readings.")
    white = noise.normal(point.scores)
    return point.scores + white @ torch.linalg.cholesky(precision.inverse()).T.to(white)


class Round:
    """The readings `rows`, linearised at a `point`."""

    def __init__(self, sensing: Sensing, point: Point, rows: Tensor, chunk: int) -> None:
        self.sensing, self.point, self.rows, self.chunk = sensing, point, rows, chunk
        self.covariance, self.inputs = sensing.batch.fit.covariance, len(sensing.problem.inputs)
        self.jacobian = self._pulled_back(torch.eye(len(rows)).to(point.x), point.scores)
        columns = [self._product(part) @ self.jacobian.T for part in self.jacobian.split(64)]
        signal = torch.cat(columns).double()
        spread = signal.diagonal().clamp(min=0).sqrt()
        self.noise = sensing.noise[rows].maximum(LEAST_NOISE * spread).maximum(1e-6 * spread.max()).clamp(min=1e-30)
        variance, vectors = torch.linalg.eigh(signal / self.noise / self.noise[:, None])
        self.whiten = (vectors / (1 + variance.clamp(min=0)).sqrt()).T / self.noise  # S^-1 = whiten' whiten

    def descend(self) -> tuple[Point, Tensor]:
        """A point nearer to the mode, and the precision of the scores `(K, K)`."""
        point, identity = self.point, torch.eye(self.point.scores.shape[1]).to(self.point.scores)
        tilt = self._tilt(identity)
        for _ in range(STEPS):
            before, (point, precision) = point, self._step(point, tilt, identity)
            if point is before:
                break
        return point, precision

    def _step(self, point: Point, tilt: Tensor, identity: Tensor) -> tuple[Point, Tensor]:
        """Gauss-Newton's, halved until the objective falls."""
        here = self._misfit(point)
        nudged = [self._misfit(point._replace(scores=point.scores + NUDGE * unit)) for unit in identity]
        slopes = self.whiten @ (here[:, None] - torch.stack(nudged, 1)) / NUDGE
        explained = (self.jacobian @ point.x[0, : self.inputs].flatten()).double()
        target, precision = self.whiten @ (here + explained), identity + slopes.T @ slopes
        change = torch.linalg.solve(precision, slopes.T @ target - tilt - point.scores[0])
        dual = self._padded(((target - slopes @ change) @ self.whiten).to(point.x)[None] @ self.jacobian)
        goal = Point(self.covariance.product(dual), dual, point.scores + change.to(point.x))

        def objective(at: Point, misfit: Tensor) -> Tensor:
            prior = (at.x * at.dual).sum() + (at.scores + tilt).square().sum()
            return (misfit / self.noise).square().sum() + prior

        for share in (0.5**halving for halving in range(HALVINGS + 1)):
            trial = Point(*(start.lerp(end, share) for start, end in zip(point, goal, strict=True)))
            if objective(trial, self._misfit(trial)) < objective(point, here):
                return trial, precision
        return point, precision

    def _tilt(self, identity: Tensor) -> Tensor:
        """The slope of `log det(S) / 2` in each score: the mean of `v' (dJ / dz) C J' v` over `v ~ N(0, S^-1)`."""
        signs = torch.randn(PROBES, len(self.rows), generator=generator(1)).sign().to(self.whiten)
        probes = (signs @ self.whiten).to(self.jacobian)
        here = probes @ self.jacobian
        nudged = (self._pulled_back(probes, self.point.scores + NUDGE * unit) for unit in identity)
        return torch.stack([((there - here) * self._product(here)).sum(1).mean() for there in nudged]).double() / NUDGE

    def _misfit(self, point: Point) -> Tensor:
        return (self.sensing.values - self.sensing.predict(point.x, point.scores, estimate=True)[0])[self.rows]

    def _pulled_back(self, weights: Tensor, scores: Tensor) -> Tensor:
        """`weights J`, over the inputs' values."""
        count = min(self.chunk, len(weights))
        with torch.enable_grad():
            x = self.point.x.repeat_interleave(count, 0).requires_grad_()
            readings = self.sensing.predict(x, scores.expand(count, -1), estimate=True)[:, self.rows]
        pulled = weights.new_empty(len(weights), x[0, : self.inputs].numel())
        for part, out in zip(weights.split(count), pulled.split(count), strict=True):
            padded = torch.nn.functional.pad(part, (0, 0, 0, count - len(part))).to(readings)
            (gradient,) = torch.autograd.grad(readings, x, padded, retain_graph=True)
            out.copy_(gradient[: len(part), : self.inputs].flatten(1))
        return pulled

    def _padded(self, inputs: Tensor) -> Tensor:
        """As fields, with outputs of zero."""
        missing = self.point.x.numel() - inputs.shape[1]
        return torch.nn.functional.pad(inputs, (0, missing)).view(-1, *self.point.x.shape[1:])

    def _product(self, inputs: Tensor) -> Tensor:
        return self.covariance.product(self._padded(inputs))[:, : self.inputs].flatten(1)
