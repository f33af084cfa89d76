"""The covariance of the fields at one time with readings that were taken at any times."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from pgd.gaussian.covariance import Covariance
from pgd.gaussian.kernel import CACHE_BYTES, CHUNK_ENTRIES, Kernel, read_rows
from pgd.geostat.covariance.lagged import Dynamics, Events, Paths
from pgd.numerics import CaseNoise, generator
from pgd.observation import Observation

PATTERNS = 64  # draws of one time's covariance that a series' draws mix; each is a field in memory


def joined(observations: Sequence[Observation], times: Sequence[float]) -> tuple[Observation, Tensor]:
    """One observation of them all, and the time of each of its readings."""
    width = max(part.nodes.shape[1] for part in observations)

    def padded(stencils: Tensor) -> Tensor:
        return torch.nn.functional.pad(stencils, (0, width - stencils.shape[1]))

    parts = [(part.channel, part.points, padded(part.nodes), padded(part.weights), part.noise) for part in observations]
    channel, points, nodes, weights, noise = map(torch.cat, zip(*parts, strict=True))
    values = torch.cat([part.values for part in observations], -1)
    whole = Observation(observations[0].shape, channel, points, nodes, weights, noise, values)
    counts = whole.channel.new_tensor([len(part) for part in observations])
    return whole, whole.noise.new_tensor(times).repeat_interleave(counts)


class SpaceTime:
    """`Dynamics` has the formula, with `spatial` as its `C`. Both cover the same values. Times are `(M,)`, in steps."""

    def __init__(self, spatial: Kernel, dynamics: Dynamics) -> None:
        self.spatial, self.dynamics = spatial, dynamics

    @cached_property
    def variance(self) -> Tensor:
        lagged = self.spatial.as_fields(self.dynamics.variance[None])[0]
        return self.dynamics.shares.sum() * self.spatial.diagonal() + self.dynamics.weights.sum() * lagged

    def paths(self, count: int, source: torch.Generator) -> Paths:
        patterns = self.spatial.draws(CaseNoise([source], PATTERNS)).flatten(1)[:, self.spatial.values]
        return Paths(self.dynamics, patterns, count, source)

    def at_one_time(self, observation: Observation) -> Tensor:
        """`H C H'`."""
        return self.spatial.matrix(observation)

    def matrix(self, observation: Observation, times: Tensor) -> Tensor:
        """Among the readings, `(M, M)`."""
        return self._between(observation, times, times)

    def columns(self, observation: Observation, times: Tensor, time: float) -> Iterator[Tensor]:
        """Between the values at one time and the readings, `(V, M)`, some rows at a time."""
        events, reader = self._events(observation, times, torch.float32)
        fading = self.dynamics.persistence(times - time).float()
        for which in self.spatial.positions.split(max(256, CHUNK_ENTRIES // max(events.history.shape))):
            here = self.dynamics.events(which, times.new_full(which.shape, time), torch.float32)
            lagged = read_rows(reader, self.dynamics.lagged(events, here))
            yield lagged.addcmul_(self.spatial.cross(observation, which, torch.float32), fading[:, None]).T

    def _between(self, observation: Observation, times: Tensor, others: Tensor) -> Tensor:
        """Between the same sensors at two sets of times."""
        left, left_reader = self._events(observation, times, torch.float64)
        right, reader = (left, left_reader) if others is times else self._events(observation, others, torch.float64)
        lagged = read_rows(left_reader, read_rows(reader, self.dynamics.lagged(right, left)).T)
        return lagged.addcmul_(self.spatial.matrix(observation), self.dynamics.persistence(times[:, None] - others))

    def _events(self, observation: Observation, times: Tensor, dtype: torch.dtype) -> tuple[Events, Observation]:
        """The values and times that the readings touch, and the readings as an observation of those alone."""
        (position, weights), count = self.spatial.stencils(observation), len(self.spatial.values)
        distinct, moment = times.unique(return_inverse=True)
        flat = position + count * moment[:, None]
        touched, nodes = flat.where(weights != 0, flat[0, 0]).unique(return_inverse=True)
        events = self.dynamics.events(touched % count, distinct[touched // count], dtype)
        return events, replace(observation, nodes=nodes, weights=weights)


class FixedNetwork(SpaceTime):
    """The same, for readings by any of these `sensors`. The blocks among them are worked out once for each lag."""

    def __init__(self, spatial: Kernel, dynamics: Dynamics, sensors: Observation) -> None:
        super().__init__(spatial, dynamics)
        self.sensors, self._blocks = sensors, dict[Hashable, Tensor]()
        # What a sensor reads of a random field tells it from every other.
        self._probe = torch.rand(1, *sensors.shape, generator=generator(0), dtype=torch.float64).to(sensors.noise)
        self._marks, self._order = sensors.read(self._probe)[0].sort()

    def at_one_time(self, observation: Observation) -> Tensor:
        _, (members,) = self._members(observation, torch.zeros_like(observation.channel))
        return self.spatial.matrix(self.sensors)[members][:, members]

    def matrix(self, observation: Observation, times: Tensor) -> Tensor:
        moments, members = self._members(observation, times)
        rows = torch.cat([index * len(self.sensors) + some for index, some in enumerate(members)])
        reports = zip(moments, members, strict=True)
        strips = (torch.cat([self._among(time, other)[some] for other in moments], 1) for time, some in reports)
        return torch.cat([strip[:, rows] for strip in strips])

    def columns(self, observation: Observation, times: Tensor, time: float) -> Iterator[Tensor]:
        def make(read_at: Tensor, wanted: Tensor) -> Tensor:
            return torch.cat(list(SpaceTime.columns(self, self.sensors, read_at, float(wanted[0])))).T.contiguous()

        parts = zip(*self._members(observation, times), strict=True)
        yield torch.cat([self._kept("columns", other, time, make)[some] for other, some in parts]).T

    def _members(self, observation: Observation, times: Tensor) -> tuple[list[float], Sequence[Tensor]]:
        """The distinct times, and the sensors that report at each."""
        index = torch.bucketize(observation.read(self._probe)[0], (self._marks[1:] + self._marks[:-1]) / 2)
        moments, counts = times.unique_consecutive(return_counts=True)
        return moments.tolist(), self._order[index].split(counts.tolist())

    def _among(self, time: float, other: float) -> Tensor:
        if other < time:
            return self._among(other, time).T
        return self._kept("among", time, other, lambda one, two: self._between(self.sensors, one, two))

    def _kept(self, kind: str, time: float, other: float, make: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Whole steps added to both times change nothing. The block that was used longest ago makes room."""
        times = [round(either - math.floor(other), 6) for either in (time, other)]
        if (block := self._blocks.pop(key := (kind, *times), None)) is None:
            block = make(*(torch.full_like(self.sensors.noise, either) for either in times))
            while self._blocks and sum(kept.nbytes for kept in self._blocks.values()) > CACHE_BYTES:
                del self._blocks[next(iter(self._blocks))]
        self._blocks[key] = block
        return block


class AtTime(Covariance):
    """The fields at one `time`, for one observation whose readings were taken at these `times (M,)`."""

    def __init__(self, model: SpaceTime, times: Tensor, time: float) -> None:
        self.model, self.times, self.time = model, times, time

    def diagonal(self) -> Tensor:
        return self.model.variance

    def channel_variance(self) -> Tensor:
        return self.model.spatial.channel_variance()

    def product(self, x: Tensor) -> Tensor:
        spatial, dynamics = self.model.spatial, self.model.dynamics
        parts = spatial.positions.split(1024)
        events = [dynamics.events(which, self.times.new_full(which.shape, self.time), x.dtype) for which in parts]
        rows = x.flatten(1)[:, spatial.values]
        lagged = [rows @ torch.cat([dynamics.lagged(one, other) for one in events]) for other in events]
        return dynamics.shares.sum() * spatial.product(x) + spatial.as_fields(torch.cat(lagged, 1))

    def draws(self, noise: CaseNoise) -> Tensor:
        rows = [self.model.paths(noise.draws * noise.particles, source).at(self.time) for source in noise.generators]
        return self.model.spatial.as_fields(torch.cat(rows))

    def matrix(self, observation: Observation) -> Tensor:
        return observation.remember((self, "matrix"), lambda: self.model.matrix(observation, self.times))

    def columns(self, observation: Observation) -> Iterator[tuple[Tensor, Tensor]]:
        blocks: Iterable[Tensor] = self.model.columns(observation, self.times, self.time)
        if 4 * len(self.model.spatial.values) * len(observation) <= CACHE_BYTES / 4:
            blocks = observation.remember((self, "columns"), lambda: list(blocks))
        return self.model.spatial.with_indices(blocks)

    def lift(self, observation: Observation, weights: Tensor) -> Tensor:
        parts = [weights @ block.to(weights).T for _, block in self.columns(observation)]
        return self.model.spatial.as_fields(torch.cat(parts, 1))
