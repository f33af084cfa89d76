"""The spline baseline."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy
import torch

from pgd.domain import Domain, Grid
from pgd.inference.batch import Batch
from pgd.inference.method import Ensemble, Method
from pgd.inference.prior import Prior
from pgd.numerics import CaseNoise

WRAP_MARGIN = 0.1  # of the domain, that is repeated beyond a periodic edge
GLOBAL_SPLINE_LIMIT = 3000  # readings; the cost is cubic, so more take their neighbours alone


@dataclass(kw_only=True)
class Interpolate(Method):
    """A thin-plate spline through each field's readings. A field with none is the training mean."""

    draws: int = 1

    def sample(self, prior: Prior, batch: Batch, noise: CaseNoise) -> Ensemble:
        fields = batch.fit.mean.cpu().numpy()[None].repeat(len(batch.cases), 0)
        values = np.stack([readings.value for readings in batch.readings], 1)
        for channel, block in batch.observation.blocks.items():
            fields[:, channel] = _spline(batch.readings[0].points[block], values[block], batch.problem.grid)
        return Ensemble(batch.fit.normalise(torch.from_numpy(fields).to(batch.fit.mean)))


def _spline(points: np.ndarray, values: np.ndarray, domain: Domain) -> np.ndarray:
    """`values (M, case)` to `(case, ...)`. Readings near a periodic edge are repeated beyond the other."""
    nodes = domain.positions().numpy()
    origin, size, periodic = nodes.min(0), np.ptp(nodes, axis=0), [False] * nodes.shape[1]
    if isinstance(domain, Grid):
        size, periodic = np.array(domain.size), list(domain.periodic)
    shifts = list(itertools.product(*((-1, 0, 1) if wraps else (0,) for wraps in periodic)))
    unit = np.concatenate([(points - origin) / size + shift for shift in shifts])
    near = (np.abs(unit - 0.5) <= 0.5 + WRAP_MARGIN).all(1)
    unit, values = unit[near], np.tile(values, (len(shifts), 1))[near]
    local = len(unit) > GLOBAL_SPLINE_LIMIT
    # A thin plate is undetermined by points on one line, as a few neighbours often are.
    plate = not local and np.linalg.matrix_rank(unit - unit.mean(0), tol=1e-6) == len(size)
    spline = scipy.interpolate.RBFInterpolator(
        unit, values, neighbors=24 if local else None, kernel="thin_plate_spline" if plate else "linear"
    )
    return spline((nodes - origin) / size).T.reshape(-1, *domain.shape)
