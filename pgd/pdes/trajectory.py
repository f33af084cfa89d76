"""A run of the banded vorticity equation that keeps its states, to be differentiated on any coarser band."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from pgd.numerics import LinearMap
from pgd.numerics.fourier import Band
from pgd.pdes.banded_vorticity import BandedVorticity

# Of a derivative's grid, for the band's top wavenumber. Three would avoid all aliasing, but the velocity has little in
# its short waves: on `kolmogorov`, this changes the derivative by 1 % and saves a third of the time.
NODES_PER_WAVE = 2.2


class Trajectory(NamedTuple):
    """`stages` are the amplitudes that `terms.advance` gave over this `time`."""

    terms: BandedVorticity
    stages: list[Tensor]
    time: float

    @property
    def steps(self) -> int:
        return len(self.stages) // 4

    def top_speed(self, samples: int = 8) -> float:
        """At about `samples` times along the way. It is NaN or huge after a blow-up."""
        return self.terms.top_speed(torch.cat([*self.stages[:: 4 * math.ceil(self.steps / samples)], self.stages[-1]]))

    def derivative(self, shape: Sequence[int]) -> LinearMap:
        """To rounding, on fields of this `shape`."""
        return self.terms.derivative([self.terms.velocity(stage) for stage in self.stages[:-1]], self.time, shape)

    def approximate_derivative(self, shape: Sequence[int], band: Band, steps: int) -> LinearMap:
        """With only the waves of `band`, in `steps` steps, along states that are interpolated in time."""
        nx, ny = (next_fast_len(math.ceil(NODES_PER_WAVE * top), real=True) for top in band.top)
        terms = self.terms.on(band, (nx, ny))
        states = [band.cropped(state) for state in self.stages[::4]]
        velocities = []
        for half_step in range(2 * steps + 1):
            position = half_step * self.steps / (2 * steps)
            earlier = min(int(position), self.steps - 1)
            velocities.append(terms.velocity(states[earlier].lerp(states[earlier + 1], position - earlier)))
        stages = [velocities[2 * step + stage] for step in range(steps) for stage in (0, 1, 1, 2)]
        return terms.derivative(stages, self.time, shape)
