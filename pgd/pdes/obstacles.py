"""An obstacle in a flow, such as the cylinder of `ns-bounded`, as exact readings of zero."""

import numpy as np
import torch
from torch import Tensor

from pgd.observation import Readings
from pgd.pdes.base import Problem

RIM_NODES = 48  # the rim says nearly all that the whole obstacle does, at a fraction of the cost
INNER_NODES = 12


def obstacle_readings(problem: Problem, parameters: dict[str, np.ndarray]) -> list[Readings]:
    """For each field, some of the nodes that one case's `parameters` force to zero."""
    masks = problem.known_zeros({name: torch.as_tensor(value)[None] for name, value in parameters.items()})
    if masks is None or not (mask := masks[0]).any():
        return []
    inner = mask & torch.stack([mask.roll(shift, axis) for axis in range(mask.ndim) for shift in (1, -1)]).all(0)
    nodes = torch.cat([_spread(mask & ~inner, RIM_NODES), _spread(inner, INNER_NODES)])
    points, zeros = problem.grid.positions()[nodes].numpy(), np.zeros(len(nodes))
    return [Readings(np.full(len(nodes), channel), points, zeros, zeros) for channel in range(len(problem.fields))]


def _spread(mask: Tensor, most: int) -> Tensor:
    nodes = mask.flatten().nonzero()[:, 0]
    return nodes[torch.linspace(0, len(nodes) - 1, min(most, len(nodes))).round().long()]
