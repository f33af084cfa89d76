"""Conditions a kernel on many readings, in time and memory that grow in step with their number.

The field is split into what a few anchor nodes say about it, `A z` with `z ~ N(0, I)`, and a rest. Every reading
informs `z`. The rest has a short range, so a tile of nodes needs only the readings round it. This is the full-scale
Vecchia approximation (Gyger, Furrer and Sigrist, 2025).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pgd.gaussian.inverses import Cholesky, Neighbourhoods, distance_to_box
from pgd.gaussian.kernel import CACHE_BYTES, Kernel
from pgd.numerics import generator
from pgd.observation import Observation


@dataclass(frozen=True)
class Effort:
    """A tile's most `nodes`, its usual number of `readings`, and how many `neighbours` of those it also sees."""

    anchors: int = 384
    nodes: int = 512
    readings: int = 128
    neighbours: int = 128


EFFORT = Effort()
ANCHORS_SPANNED = 14  # sparse readings are seen from as far off as this many anchors cover; more cost time
ANCHOR_NOISE = 1e-5  # of their variance; with none, an exact reading on an anchor has no rest, and `S` is singular
MOST_ON_A_TILE = 1024  # of readings that crowd on a few nodes; the others reach the tile through the anchors


class Tile(NamedTuple):
    """The posterior mean at the `positions` is `y[readings] @ gain + z @ through_anchors`."""

    positions: Tensor
    readings: Tensor
    gain: Tensor
    through_anchors: Tensor
    variance: Tensor


class Local:
    """`K = A A' + S`, with Vecchia's approximation of `S`."""

    def __init__(self, kernel: Kernel, observation: Observation, noise_variance: Tensor) -> None:
        self.kernel, self.observation, self.noise_variance = kernel, observation, noise_variance
        self.effort, self.wanted = EFFORT, kernel.wanted
        self.touched, weights = kernel.stencils(observation)
        self.shares = weights.abs() / weights.abs().sum(1, keepdim=True).clamp(min=1e-30)
        self.points = kernel.places(self.touched.gather(1, self.shares.argmax(1, keepdim=True))[:, 0])
        self.load = self.shares.new_zeros(len(kernel.values)).index_add_(0, self.touched.ravel(), self.shares.ravel())
        self.anchors = self._anchors()
        # Where readings are sparse, a few of them already span the rest's range, which is that between two anchors.
        sparse = ANCHORS_SPANNED * len(observation) // len(self.anchors)
        self.neighbours = min(max(sparse, self.effort.neighbours // 2), self.effort.neighbours)
        among = kernel.entries(self.anchors, self.anchors)
        self.anchor_root = Cholesky(among + ANCHOR_NOISE * among.diagonal().diag())
        self.loadings = self.shares.new_empty(len(observation), len(self.anchors))
        for top in range(0, len(observation), 4096):
            rows = slice(top, top + 4096)
            self.loadings[rows] = self.anchor_root.whiten(kernel.cross(observation.select(rows), self.anchors))
        self.rest = Neighbourhoods(self._rest, self.points, self.effort.readings, self.neighbours, 0)
        precision = torch.eye(len(self.anchors)).to(self.loadings)
        for readings, whitener in self.rest.tiles:
            white = whitener @ self.loadings[readings]
            precision.addmm_(white.T, white)
        self.core = Cholesky(precision)
        self._kept: list[Tile] | None = None

    def solve(self, values: Tensor) -> Tensor:
        return self.rest.solve(values - self._scores(values) @ self.loadings.T)

    def log_determinant(self) -> Tensor:
        return self.rest.log_determinant() + self.core.log_determinant()

    def inverse_diagonal(self) -> Tensor:
        directions = self.core.whiten_transposed(torch.eye(len(self.anchors)).to(self.loadings)).split(64)
        parts = (self.rest.solve(some @ self.loadings.T).square_().sum(0) for some in directions)
        return self.rest.inverse_diagonal() - sum(parts)

    def moments(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean for each row of readings, `(B, V)`, and the variance `(V,)`."""
        scores, size = self._scores(values), len(self.kernel.values)
        mean, variance = values.new_zeros(len(values), size), values.new_zeros(size)
        for tile in self._tiles():
            mean[:, tile.positions] = values[:, tile.readings] @ tile.gain + scores @ tile.through_anchors
            variance[tile.positions] = tile.variance
        return mean, variance

    def _scores(self, values: Tensor) -> Tensor:
        """The posterior mean of `z`."""
        return self.core.solve(self.rest.solve(values) @ self.loadings)

    def _anchors(self) -> Tensor:
        """One in the middle of each of equal parts, where nodes and readings count alike."""
        positions = self.kernel.positions
        if len(positions) <= self.effort.anchors:
            return positions
        weights = 1 / len(positions) + self.load / self.load.sum().clamp(min=1)
        chosen, channel = [], self.kernel.values // (self.kernel.values.new_tensor(self.kernel.shape[1:]).prod())
        for of_channel in positions.split(channel.unique_consecutive(return_counts=True)[1].tolist()):
            places, count = self.kernel.places(of_channel), self.effort.anchors * float(weights[of_channel].sum()) / 2
            for part in _equal_parts(of_channel - of_channel[0], places, weights[of_channel], max(1, round(count))):
                chosen.append(of_channel[part[(places[part] - places[part].mean(0)).norm(dim=1).argmin()]])
        return torch.stack(chosen)

    def _rest(self, rows: Tensor) -> Tensor:
        """`S` among some readings."""
        matrix = self.kernel.matrix(self.observation.select(rows)) + self.noise_variance[rows].diag()
        return matrix.addmm_(self.loadings[rows], self.loadings[rows].T, alpha=-1)

    def _tiles(self) -> Iterable[Tile]:
        """Kept, if they are small, for later cases with the same sensors."""
        size = 8 * len(self.wanted) * (len(self.anchors) + self.effort.readings + self.effort.neighbours)
        if self._kept is None and size <= CACHE_BYTES:
            self._kept = list(self._make_tiles())
        return self._kept or self._make_tiles()

    def _make_tiles(self) -> Iterator[Tile]:
        kernel, effort, wanted = self.kernel, self.effort, self.wanted
        prior, places = kernel.diagonal().flatten()[kernel.values].double(), kernel.places(wanted)
        cost = (self.load[wanted] / effort.readings).clamp(1 / effort.nodes, 1 / 8)
        # By distance times this, every doubling of the distance has as many readings, and so has every channel.
        counts = self.observation.channel.bincount()[self.observation.channel]
        thinning = (torch.rand(len(counts), generator=generator(0)).to(counts.device) * counts).sqrt()
        for part in _equal_parts(torch.arange(len(wanted)).to(wanted), places, cost, int(cost.sum().ceil())):
            positions = wanted[part].sort().values
            readings = self._readings_round(positions, thinning)
            loadings = self.anchor_root.whiten(kernel.entries(positions, self.anchors, torch.float32).double())
            cross = kernel.cross(self.observation.select(readings), positions, torch.float32).T
            cross = cross - loadings @ self.loadings[readings].T
            root = Cholesky(self._rest(readings))
            white = root.whiten(cross)
            gain = root.whiten_transposed(white)
            through = loadings - gain @ self.loadings[readings]
            variance = prior[positions] - loadings.square().sum(1) - white.square().sum(1)
            variance = variance.clamp(min=0) + self.core.whiten(through).square_().sum(1)
            yield Tile(positions, readings, gain.T, through.T, variance)

    def _readings_round(self, positions: Tensor, thinning: Tensor) -> Tensor:
        """Those that touch the tile, the nearest others, and ever fewer of those further off, to reach across gaps."""
        on_tile = torch.zeros_like(self.load, dtype=torch.bool).index_fill_(0, positions, True)
        touching = (on_tile[self.touched] & (self.shares > 0)).any(1)
        distance = (distance_to_box(self.points, self.kernel.places(positions)) + 0.5).masked_fill_(touching, 0)
        count = min(int(touching.sum()), MOST_ON_A_TILE)
        nearest = distance.topk(min(count + self.effort.neighbours // 2, len(distance)), largest=False).indices
        scores = (distance * thinning).index_fill_(0, nearest, -1)
        return scores.topk(min(count + self.neighbours, len(scores)), largest=False).indices.sort().values


def _equal_parts(rows: Tensor, points: Tensor, weights: Tensor, count: int) -> Iterator[Tensor]:
    """At most `count` groups of `rows` that lie together and weigh about the same, from cuts of the longest side."""
    if count <= 1 or len(rows) == 1:
        yield rows
        return
    among = points[rows]
    rows = rows[among[:, (among.amax(0) - among.amin(0)).argmax()].argsort(stable=True)]
    running = weights[rows].cumsum(0)
    cut = min(max(int((running <= running[-1] * (count // 2) / count).sum()), 1), len(rows) - 1)
    yield from _equal_parts(rows[:cut], points, weights, count // 2)
    yield from _equal_parts(rows[cut:], points, weights, count - count // 2)
