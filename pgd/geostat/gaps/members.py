"""Knows the cases of an archive with gaps when they come back as readings, to be filled.

The archive's mean and modes hold such a case already, with a guess in its gaps. They would meet its readings exactly
and repeat that guess with no error bars, so the case is taken out of them first.
"""

from typing import Any

import numpy as np
from torch import Tensor

from pgd.gaussian import Gaussian
from pgd.geostat.covariance.tapered import TaperedCovariance
from pgd.inference import Case, Part, Prior
from pgd.observation import observe

LEAST_READINGS = 20  # fewer may fit a case by chance
COMPARED_READINGS = 400  # bounds the cost
CLOSER = 0.25  # a case is a member if its squared misfit to one is below this share of that to any other


class Members(Part):
    """It stores nothing: the archive's `scores` and modes give back each of its cases."""

    mean: Tensor
    scale: Tensor
    inside: Tensor

    def __init__(self, archive: TaperedCovariance, prior: Prior) -> None:
        super().__init__()
        self.archive, self.grid = archive, prior.grid
        for name in ("mean", "scale", "inside"):
            self.register_buffer(name, getattr(prior.fit, name), persistent=False)
        self._latest: tuple[list[int], Gaussian] | None = None
        self._recognised: dict[bytes, int | None] = {}

    def without(self, members: list[int]) -> Gaussian:
        if self._latest is None or self._latest[0] != members or self._latest[1].mean.device != self.mean.device:
            self._latest = members, self.archive.without(members).gaussian()
        return self._latest[1]

    def find(self, case: Case) -> int | None:
        """Which of the archive's cases the readings are of, if any."""
        if len(case.readings) < LEAST_READINGS:
            return None
        rows = np.arange(0, len(case.readings), -(-len(case.readings) // COMPARED_READINGS))
        if (key := case.readings.value[rows].tobytes()) not in self._recognised:
            archive = self.archive
            observation = observe(case.readings.select(rows), self.grid, self.inside, case.operator)
            values = (observation.values - observation.read(self.mean[None])) / self.scale[observation.channel]
            positions, weights = archive.stencils(observation)
            anomalies = archive.scores @ archive.modes[:, positions].flatten(1)
            read = ((archive.offset[positions] + anomalies.view(-1, *positions.shape)) * weights).sum(2)
            misfits = (read - values)[:, ~observation.blind].square().sum(1).topk(2, largest=False)
            self._recognised[key] = int(misfits.indices[0]) if misfits.values[0] < CLOSER * misfits.values[1] else None
        return self._recognised[key]

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        return {}, {}
