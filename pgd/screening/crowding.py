"""Readings so close together that the nodes cannot hold their difference.

A reading between nodes is taken for their interpolation. Two that lie a hundredth of a cell apart then give the slope
across the cell, as a hundred times their difference. But a real field varies between the nodes, and that is what they
show. So where such readings differ by more than the prior expects, the excess counts as their noise.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch

from pgd.errors import counted
from pgd.gaussian.inverses import tiles_of
from pgd.gaussian.low_rank import overlaps
from pgd.screening.checks import TILE
from pgd.screening.findings import Findings, named

if TYPE_CHECKING:
    from pgd.screening.screen import Screen

CROWDED = 0.25  # in cells; nearer than this, a difference is magnified over four times
SURPRISE = 3.0  # standard deviations that are believed at that distance, falling to 1 for readings at one place
PARTNER = 0.5  # the least weight, in a reading's prediction, of another that shares the blame


def check_crowding(screen: "Screen", findings: Findings) -> Findings:
    """For readings at points, whose noise is stated. Others have theirs estimated, with this in it."""
    prior, case, readings = screen.prior, findings.case, findings.case.readings
    if case.operator or (readings.footprint is not None and readings.footprint.any()):
        return findings
    for channel, rows in findings.by_field().items():
        leeway, scale = prior.background.leeway(prior, prior.fields[channel], case), float(prior.fit.scale[channel])
        if channel in prior.fit.two_valued or findings.unstated[rows].any():
            continue
        # A simulation's walls and fronts give sound readings long tails, which must not pass for this.
        tail = 1.0 if leeway.vary_in_size else leeway.tail(len(rows))
        for tile in map(np.asarray, tiles_of(torch.tensor(rows), torch.tensor(readings.points), TILE)):
            # How far each reading's weights lie from any combination of the others': for a pair, its distance in cells.
            gram = overlaps(screen.observe(case, tile)).numpy()
            apart = np.linalg.inv(gram + 1e-12 * np.eye(len(tile))).diagonal().clip(1e-12) ** -0.5
            if apart.min() < CROWDED:
                spectrum = screen.spectrum(case, tile, (readings.sigma[tile] / scale) ** 2)
                precision = spectrum.vectors / spectrum.values @ spectrum.vectors.T
                most = np.where(readings.sigma[tile] > 0, leeway.least_error, np.inf)  # more is judged as a fault
                excess = _excess(precision, findings.anomalies[tile], apart, tail, most)
                findings.unresolved[tile] = scale * np.sqrt(excess)
        if len(crowded := rows[findings.unresolved[rows] > 0]):
            readings.sigma[crowded] = np.hypot(readings.sigma[crowded], findings.unresolved[crowded])
            case.warnings.append(
                f"{counted(len(crowded), 'reading')} of {prior.fields[channel]} lie closer together than the nodes can "
                f"resolve, so their differences count as noise: {named(case, crowded)}."
            )
    return findings


def _excess(
    precision: np.ndarray, anomalies: np.ndarray, apart: np.ndarray, tail: float, most: np.ndarray
) -> np.ndarray:
    """The variance to add to each reading, `(M,)`. The closest first, each that surprises gets enough, together with
    its partners, for its leave-one-out error to be one standard deviation. `precision` is `K^-1`, and is updated.
    """
    added, crowded = np.zeros(len(apart)), apart < CROWDED
    for row in np.argsort(apart)[: crowded.sum()]:
        weights, variance = precision[row] / precision[row, row], 1 / precision[row, row]
        error, limit = abs(weights @ anomalies), 1 + (SURPRISE - 1) * apart[row] / CROWDED
        if tail * limit * np.sqrt(variance) < error < most[row]:
            partners = np.flatnonzero(crowded & (np.abs(weights) >= PARTNER))
            each = (error**2 - variance) / np.square(weights[partners]).sum()
            added[partners] += each
            for at in partners:
                precision -= np.outer(precision[at], precision[at]) / (1 / each + precision[at, at])
    return added
