"""The spline baseline."""

import itertools

import numpy as np
import torch
from torch import Tensor

from pgd.methods.batch import Batch
from pgd.pdes import Grid

WRAP_MARGIN, GLOBAL_SPLINE_LIMIT = 0.1, 3000


def interpolate(batch: Batch) -> Tensor:
    """A thin-plate spline through each field's readings. A field with none is the training mean."""
    fields = batch.fit.mean.cpu().numpy()[None].repeat(len(batch.cases), 0)
    values = np.stack([readings.value for readings in batch.readings], 1)
    for channel, block in batch.sensors.blocks.items():
        fields[:, channel] = _spline(batch.readings[0].points[block], values[block], batch.problem.grid)
    return batch.fit.normalise(torch.from_numpy(fields).to(batch.fit.mean))


def _spline(points: np.ndarray, values: np.ndarray, grid: Grid) -> np.ndarray:
    """`values (M, case)` to `(case, X, Y)`. Readings near a periodic edge are repeated beyond the other."""
    from scipy.interpolate import RBFInterpolator

    unit = (points - grid.origin) / grid.size
    shifts = list(itertools.product(*((-1, 0, 1) if periodic else (0,) for periodic in grid.periodic)))
    unit, values = np.concatenate([unit + shift for shift in shifts]), np.tile(values, (len(shifts), 1))
    near = (np.abs(unit - 0.5) <= 0.5 + WRAP_MARGIN).all(1)
    unit, values = unit[near], values[near]
    nodes = (torch.stack(grid.mesh(), -1).flatten(0, 1).numpy() - grid.origin) / grid.size
    local = len(unit) > GLOBAL_SPLINE_LIMIT
    # A thin plate is undetermined by points on one line, as a few neighbours often are.
    plate = not local and np.linalg.matrix_rank(unit - unit.mean(0), tol=1e-6) == 2
    spline = RBFInterpolator(
        unit, values, neighbors=24 if local else None, kernel="thin_plate_spline" if plate else "linear"
    )
    return spline(nodes).T.reshape(-1, *grid.shape)
