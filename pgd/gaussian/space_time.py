"""The covariance of the fields at several times together."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pgd.gaussian.covariance import Covariance
from pgd.gaussian.lagged import Dynamics, Events, Paths
from pgd.numerics.randomness import CaseNoise
from pgd.observation import Observation

ENTRIES_AT_ONCE, PATTERNS = 1 << 18, 64


def at_values(values: Tensor, shape: Sequence[int]) -> Observation:
    """Exact readings of some values, given as rising flat indices into fields of this shape."""
    ones, channel = torch.ones_like(values).double(), values // torch.Size(shape[1:]).numel()
    return Observation(tuple(shape), channel, values[:, None].double(), values[:, None], ones[:, None], 0 * ones, 0 * ones[None])


def joined(observations: Sequence[Observation], apart: bool) -> Observation:
    """One observation of them all. If `apart`, each reads its own time of fields that are stacked, `(T C, ...)`."""
    shape, width = observations[0].shape, max(part.nodes.shape[1] for part in observations)
    channel, points, noise = (torch.cat([getattr(part, name) for part in observations]) for name in ("channel", "points", "noise"))
    nodes, weights = (
        torch.cat([torch.nn.functional.pad(getattr(part, name), (0, width - part.nodes.shape[1])) for part in observations])
        for name in ("nodes", "weights")
    )
    if apart:
        time = torch.repeat_interleave(torch.tensor([len(part) for part in observations])).to(channel)
        channel, nodes = channel + shape[0] * time, nodes + torch.Size(shape).numel() * time[:, None]
        shape = (len(observations) * shape[0], *shape[1:])
    return Observation(shape, channel, points, nodes, weights, noise, torch.cat([part.values for part in observations], 1))


def sensor_keys(observation: Observation) -> Tensor:
    """A row for each reading, the same for two that see the same thing. Sorted, they rise in their channel."""
    return torch.cat([observation.channel[:, None], observation.nodes * (observation.weights != 0), observation.weights], 1)


def distinct_sensors(observation: Observation) -> tuple[Observation, Tensor]:
    """Each sensor once, in the order of their channels, and the one that each reading has."""
    keys, index = sensor_keys(observation).unique(dim=0, return_inverse=True)
    return observation.select(index.new_empty(len(keys)).scatter_(0, index, torch.arange(len(index)).to(index))), index


class SpaceTimeCovariance(Covariance):
    """Of the fields at some `times (T,)`, stacked as `(T C, ...)`. `Dynamics` has the formula, with `C` the `spatial`."""

    def __init__(self, spatial: Covariance, dynamics: Dynamics, times: Tensor) -> None:
        self.spatial, self.dynamics, self.times = spatial, dynamics, times.double()
        self._variance = dynamics.shares.sum() * spatial.diagonal()
        self._variance.view(-1)[dynamics.values] += dynamics.weights.sum() * dynamics.variance
        self.shape, self.size = tuple(self._variance.shape), self._variance.numel()

    def product(self, x: Tensor) -> Tensor:
        values = (self.dynamics.values + self.size * torch.arange(len(self.times)).to(x.device)[:, None]).flatten()
        return self.lift(at_values(values, x.shape[1:]), x.flatten(1)[:, values])

    def diagonal(self) -> Tensor:
        return torch.cat([self._variance] * len(self.times))

    def channel_variance(self) -> Tensor:
        return self.spatial.channel_variance().repeat(len(self.times))

    def draws(self, noise: CaseNoise) -> Tensor:
        fields = self._variance.new_zeros(len(noise.cases), len(self.times), self.size)
        for rows, source in zip(fields.chunk(len(noise.generators)), noise.generators, strict=True):
            for some in rows.split(PATTERNS):
                paths = self.paths(len(some), source)
                some[..., self.dynamics.values] = torch.stack([paths.at(time) for time in self.times.tolist()], 1)
        return fields.view(len(fields), -1, *self.shape[1:])

    def paths(self, count: int, source: torch.Generator) -> Paths:
        patterns = self.spatial.draws(CaseNoise([source], PATTERNS)).flatten(1)[:, self.dynamics.values]
        return Paths(self.dynamics, patterns, count, source)

    def lift(self, observation: Observation, weights: Tensor) -> Tensor:
        fields = weights.new_zeros(len(weights), *observation.shape)
        for index, rows in self.columns(observation):
            fields.flatten(1)[:, index] = weights @ rows.to(weights).T
        return fields

    def columns(self, observation: Observation) -> Iterator[tuple[Tensor, Tensor]]:
        for position, time in enumerate(self.times.tolist()):
            yield self.dynamics.values + position * self.size, self.columns_at(observation, time)

    def columns_at(self, observation: Observation, time: float) -> Tensor:
        """The covariance of the values that vary, at any one time, with the readings: `(V, M)`."""
        dynamics, (sensors, index, times) = self.dynamics, self._sensors(observation)
        columns = self._variance.new_zeros(self.size, len(sensors))
        for values, rows in self.spatial.columns(sensors):
            columns[values] = rows.to(columns)
        columns = columns[dynamics.values][:, index].mul_(dynamics.persistence(times - time))
        events, reader = self._events(observation, torch.float32)
        everywhere = torch.arange(len(columns), device=columns.device)
        for which in everywhere.split(max(64, ENTRIES_AT_ONCE // len(events.history))):
            here = dynamics.events(which, times.new_full(which.shape, time), torch.float32)
            columns[which] += reader.read(dynamics.lagged(here, events))
        return columns

    def matrix(self, observation: Observation) -> Tensor:
        return self.between(observation, slice(None), slice(None))

    def between(self, observation: Observation, rows: slice, columns: slice) -> Tensor:
        """A block of `H C H'`."""
        sensors, index, times = self._sensors(observation)
        spatial = self.spatial.matrix(sensors)[index[rows]][:, index[columns]]
        (left, left_reader), (right, right_reader) = (
            self._events(observation.select(part), torch.float64) for part in (rows, columns)
        )
        step, blocks = max(64, ENTRIES_AT_ONCE // len(right.history)), []
        for start in range(0, len(left.history), step):
            some = Events(left.history[start : start + step], tuple(place[start : start + step] for place in left.places))
            blocks.append(right_reader.read(self.dynamics.lagged(some, right)))
        lagged = left_reader.read(torch.cat(blocks).T).T
        return lagged.addcmul_(spatial, self.dynamics.persistence(times[rows, None] - times[columns]))

    def _sensors(self, observation: Observation) -> tuple[Observation, Tensor, Tensor]:
        """The distinct sensors, as they see one time, and each reading's sensor and time."""
        channel, nodes = observation.channel % self.shape[0], observation.nodes % self.size
        sensors, index = observation.remember(
            "sensors", lambda: distinct_sensors(replace(observation, shape=self.shape, channel=channel, nodes=nodes))
        )
        return sensors, index, self.times[observation.channel // self.shape[0]]

    def _events(self, observation: Observation, dtype: torch.dtype) -> tuple[Events, Observation]:
        """The values and times that the readings touch, and `H` on rows of those alone."""
        values, nodes = self.dynamics.values, observation.nodes % self.size
        position = torch.searchsorted(values, nodes).clamp(max=len(values) - 1)
        weights = observation.weights * (values[position] == nodes)
        flat = position + len(values) * (observation.nodes // self.size)
        touched, nodes = flat.where(weights != 0, flat[0, 0]).unique(return_inverse=True)
        events = self.dynamics.events(touched % len(values), self.times[touched // len(values)], dtype)
        return events, replace(observation, nodes=nodes, weights=weights)
