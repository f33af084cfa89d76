"""The nodes that each pattern of simulated sensors reads. All give flat indices, among those where `inside` is true."""

import numpy as np

from pgd.domain import Domain
from pgd.errors import require

CANDIDATES_A_SENSOR = 30  # for an even layout off a grid: trades evenness against time


def on_stride(inside: np.ndarray, stride: int) -> np.ndarray:
    every = np.arange(inside.size).reshape(inside.shape)[(slice(None, None, stride),) * inside.ndim].ravel()
    return every[inside.ravel()[every]]


def choose_nodes(pattern: str, domain: Domain, inside: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`random`, `lines` or `even`."""
    order, on_axes = rng.permutation(inside.size), len(domain.shape) == len(domain.names)
    if pattern == "lines":
        require(on_axes and inside.ndim > 1, f"--layout lines needs a grid, not {domain} nodes. Use random or even.")
        rank_x, rank_y = (rng.permutation(n) for n in inside.shape[:2])
        line = np.minimum.outer(2 * rank_x, 2 * rank_y + 1).repeat(inside[0, 0].size)
        order = order[np.argsort(line[order], kind="stable")]
    elif pattern == "even" and on_axes:
        order = order[np.argsort(~_lattice(inside, count).ravel()[order], kind="stable")]
    order = order[inside.ravel()[order]]
    if pattern == "even" and not on_axes:
        order = order[: max(CANDIDATES_A_SENSOR * count, 4096)]
        order = order[far_apart(np.hstack(domain.places())[order], count)]
    return np.sort(order[:count])


def _lattice(inside: np.ndarray, count: int) -> np.ndarray:
    """A mask of the coarsest lattice of cell centres that has at least `count` nodes inside."""
    for cells in range(1, max(inside.shape) + 1):
        lattice = np.zeros_like(inside)
        counts = (min(n, max(1, round(cells * n / max(inside.shape)))) for n in inside.shape)
        axes = (((np.arange(some) + 0.5) * n / some).astype(int) for some, n in zip(counts, inside.shape, strict=True))
        lattice[np.ix_(*axes)] = True
        if (lattice & inside).sum() >= count:
            break
    return lattice


def far_apart(places: np.ndarray, count: int) -> list[int]:
    """Each is the furthest from those before it."""
    chosen, distance = [], np.full(len(places), np.inf)
    for _ in range(count):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.square(places - places[chosen[-1]]).sum(1))
        distance[chosen[-1]] = -1
    return chosen
