"""Random numbers that belong to the case, whatever batch, rank or device it lands on."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def generator(*key: int) -> torch.Generator:
    return torch.Generator().manual_seed(int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0]))


class CaseNoise:
    """Noise for rows ordered `(case, draw, particle)`. With `antithetic`, draw `2k + 1` mirrors draw `2k`."""

    def __init__(self, generators: Sequence[torch.Generator], draws: int, particles: int = 1, antithetic: bool = False):
        self.generators, self.draws, self.particles, self.antithetic = generators, draws, particles, antithetic

    @property
    def cases(self) -> Tensor:
        """The position in the batch of each row's case."""
        return torch.arange(len(self.generators)).repeat_interleave(self.draws * self.particles)

    def normal(self, like: Tensor) -> Tensor:
        """Standard normal rows, each with the shape of a row of `like`."""
        noise = torch.empty(len(self.generators), self.draws, self.particles, *like.shape[1:])
        for case, source in zip(noise, self.generators, strict=True):
            for index, draw in enumerate(case):
                if self.antithetic and index % 2:
                    torch.neg(case[index - 1], out=draw)
                else:
                    draw.normal_(generator=source)
        return noise.flatten(0, 2).to(like, non_blocking=True)

    def uniform(self) -> Tensor:
        """`(population, particle)`, float64."""
        shape = (self.draws, self.particles)
        return torch.cat([torch.rand(shape, generator=source, dtype=torch.float64) for source in self.generators])
