"""Readings that average over an area, as a satellite's pixel or a core sample does."""

import numpy as np
import scipy
import torch

from pgd.domain import Domain, Stencil
from pgd.errors import require
from pgd.observation.operator import Operator
from pgd.observation.readings import Readings

POINTS_PER_SPACING = 3  # of the midpoint rule: trades its error against time
MOST_POINTS_A_BOX = 2**16  # bounds the time that a very wide box takes
POINTS_AT_ONCE = 2**20  # bounds the memory of one stencil
MOST_WEIGHTS = 2**26  # the readings times the nodes in the widest box: 1 GiB of indices and weights


class BoxMeans(Operator):
    """The mean over the part of each reading's `footprint` that lies in the domain, by the midpoint rule."""

    def stencil(self, domain: Domain, readings: Readings) -> Stencil:
        points, sizes = (torch.tensor(array, dtype=torch.float64) for array in (readings.points, readings.footprint))
        offsets = _midpoints(domain, sizes.amax(0))
        step, parts, widest = max(1, POINTS_AT_ONCE // len(offsets)), [], 1
        for centre, size in zip(points.split(step), sizes.split(step), strict=True):
            within = (centre[:, None] + size[:, None] * offsets).flatten(0, 1)
            nodes, weights = domain.stencil(within)
            if domain.spherical:
                weights = weights * within[:, 1:2].deg2rad().cos().clamp(min=1e-6)
            rows = np.arange(len(centre)).repeat(nodes.numel() // len(centre))
            entries = weights.flatten().numpy(), (rows, nodes.flatten().numpy())
            parts.append(scipy.sparse.csr_array(entries, (len(centre), domain.nodes)))
            widest = max(widest, np.diff(parts[-1].indptr).max())
            require(
                len(points) * widest <= MOST_WEIGHTS,
                f"{len(points):,} boxes of up to {widest:,} nodes pass the limit of {MOST_WEIGHTS:,} in all. "
                "Check the footprint's units, or use fewer readings.",
            )
        matrix = scipy.sparse.vstack(parts, "csr")
        filled = torch.arange(widest) < torch.from_numpy(np.diff(matrix.indptr))[:, None]
        nodes, weights = torch.zeros(filled.shape, dtype=torch.long), torch.zeros(filled.shape, dtype=torch.float64)
        nodes[filled], weights[filled] = torch.from_numpy(matrix.indices).long(), torch.from_numpy(matrix.data)
        return Stencil(nodes, weights / weights.sum(1, keepdim=True).clamp(min=1e-300))


def _midpoints(domain: Domain, largest: torch.Tensor) -> torch.Tensor:
    """A lattice `(point, D)` in the unit box about zero, fine enough for a box of the `largest` size."""
    positions = domain.positions()
    extent, axes = positions.amax(0) - positions.amin(0), len(largest)
    nodes = torch.tensor(domain.shape) if len(domain.shape) == axes else domain.nodes ** (1 / axes)
    counts = (POINTS_PER_SPACING * nodes * largest / extent.clamp(min=1e-300)).ceil()
    counts = counts.clamp(1, MOST_POINTS_A_BOX ** (1 / axes)).long()
    lattice = [(torch.arange(n) + 0.5).double() / n - 0.5 for n in counts]
    return torch.cartesian_prod(*lattice).view(-1, axes)
