"""The covariance in space and time at sensors that stay where they are. Its blocks are worked out only once."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace

import torch
from torch import Tensor

from pgd.gaussian.covariance import Covariance
from pgd.gaussian.lagged import Dynamics
from pgd.gaussian.space_time import SpaceTimeCovariance, joined
from pgd.numerics.randomness import generator
from pgd.observation import Observation

CACHE_BYTES = 1 << 28


class SensorNetwork:
    """Keeps the blocks among all the `sensors`, by lag. Whichever of them report at a time take their rows."""

    def __init__(self, spatial: Covariance, dynamics: Dynamics, sensors: Observation) -> None:
        self.spatial, self.dynamics, self.sensors = spatial, dynamics, sensors
        self._alone, self._pair = joined([sensors], apart=True), joined([sensors, sensors], apart=True)
        # What a sensor reads of a random field tells it from every other.
        self._probe = torch.rand(1, *sensors.shape, generator=generator(0), dtype=torch.float64).to(sensors.noise)
        self._marks, self._order = sensors.read(self._probe)[0].sort()
        self._blocks: dict[Hashable, Tensor] = {}

    def members(self, observation: Observation) -> list[Tensor]:
        """The sensors that report at each time of a stacked observation."""
        marks = replace(observation, nodes=observation.nodes % self._probe.numel()).read(self._probe)[0]
        index = self._order[torch.bucketize(marks, (self._marks[1:] + self._marks[:-1]) / 2)]
        channels = self.sensors.shape[0]
        return list(index.split((observation.channel // channels).bincount(minlength=observation.shape[0] // channels).tolist()))

    def block(self, time: float, other: float) -> Tensor:
        """`(S, S)`, between the sensors at two times."""
        if other < time:
            return self.block(other, time).T
        count = len(self.sensors)
        return self._kept("block", time, other, lambda both: both.between(self._pair, slice(count), slice(count, None)))

    def columns(self, time: float, other: float) -> Tensor:
        """`(S, V)`, between the sensors at one time and the fields at the other."""
        return self._kept("columns", time, other, lambda both: both.columns_at(self._alone, float(both.times[1])).T.contiguous())

    def _kept(self, kind: str, time: float, other: float, make: Callable[[SpaceTimeCovariance], Tensor]) -> Tensor:
        times = [round(either - math.floor(time), 6) for either in (time, other)]
        block = self._blocks.pop(key := (kind, *times), None)
        if block is None:
            block = make(SpaceTimeCovariance(self.spatial, self.dynamics, self._marks.new_tensor(times)))
            while self._blocks and sum(kept.nbytes for kept in self._blocks.values()) > CACHE_BYTES:
                del self._blocks[next(iter(self._blocks))]
        self._blocks[key] = block
        return block


class NetworkCovariance(SpaceTimeCovariance):
    """The same covariance, for observations by some of a `network`'s sensors."""

    def __init__(self, network: SensorNetwork, times: Tensor) -> None:
        super().__init__(network.spatial, network.dynamics, times)
        self.network = network

    def matrix(self, observation: Observation) -> Tensor:
        parts = list(zip(self.times.tolist(), self.network.members(observation), strict=True))
        blocks = [[self.network.block(time, other)[rows][:, columns] for other, columns in parts] for time, rows in parts]
        return torch.cat([torch.cat(row, 1) for row in blocks])

    def columns_at(self, observation: Observation, time: float) -> Tensor:
        parts = zip(self.times.tolist(), self.network.members(observation), strict=True)
        return torch.cat([self.network.columns(other, time)[rows] for other, rows in parts]).T
