"""The ways in which `condition` inverts the readings' covariance `K`. Each acts on rows, `(B, M)` to `(B, M)`."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from pgd.errors import DivergenceError
from pgd.gaussian.covariance import Modes
from pgd.numerics import TensorMap, generator

TILE = 256  # the readings of a neighbourhood's own; more are more exact, at a cubic cost
NEAR = 256  # the nearest earlier ones that it sees
FAR = 96  # and those from all over the domain


class Cholesky:
    """`K = L L'`. A factor that is not `checked` leaves that to a later one, which takes it among its `earlier`."""

    def __init__(self, matrix: Tensor, checked: bool = True, earlier: Sequence["Cholesky"] = ()) -> None:
        self.factor, self.failed = torch.linalg.cholesky_ex(matrix)
        if checked and sum((root.failed for root in earlier), self.failed):
            raise DivergenceError(
                "The readings' covariance is singular. Raise --nugget, or give the readings a noise level."
            )

    def whiten(self, rows: Tensor) -> Tensor:
        return solve_triangular(self.factor, rows.T, upper=False).T

    def whiten_transposed(self, rows: Tensor) -> Tensor:
        return solve_triangular(self.factor.T, rows.T, upper=True).T

    def solve(self, rows: Tensor) -> Tensor:
        return self.whiten_transposed(self.whiten(rows))

    def log_determinant(self) -> Tensor:
        return 2 * self.factor.diagonal().log().sum()

    def inverse_diagonal(self) -> Tensor:
        return torch.cholesky_inverse(self.factor).diagonal()


class Neighbourhoods:
    """Vecchia's approximation: each tile of readings is conditioned on a few earlier ones, not on all.

    `matrix(rows)` gives `K` among some readings, in rising order, and `points (M, D)` are their places. `sizes` take
    the place of `TILE`, `NEAR` and `FAR`.
    """

    def __init__(self, matrix: Callable[[Tensor], Tensor], points: Tensor, *sizes: int) -> None:
        most, near, far = sizes or (TILE, NEAR, FAR)
        order = torch.randperm(len(points), generator=generator(0)).to(points.device)
        scattered, done, self.size = order[:most], order[:0], len(points)
        tiles = [scattered, *tiles_of(order[most:], points, most)]
        in_order = points[torch.cat(tiles)]
        self.tiles: list[tuple[Tensor, Tensor]] = []
        for tile in tiles:
            nearest = distance_to_box(in_order[: len(done)], points[tile]).topk(min(near, len(done)), largest=False)
            rows = torch.cat([torch.cat([done[:far], done[nearest.indices]]).unique(), tile])
            rank = rows.argsort().argsort()
            root = Cholesky(matrix(rows.sort().values)[rank][:, rank])
            self.tiles.append((rows, root.whiten_transposed(torch.eye(len(rows)).to(root.factor)[-len(tile) :])))
            done = torch.cat([done, tile])

    def solve(self, values: Tensor) -> Tensor:
        solution = torch.zeros_like(values)
        for rows, whitener in self.tiles:
            solution.index_add_(1, rows, values[:, rows] @ whitener.T @ whitener)
        return solution

    def log_determinant(self) -> Tensor:
        return -2 * torch.cat([whitener[:, -len(whitener) :].diagonal() for _, whitener in self.tiles]).log().sum()

    def inverse_diagonal(self) -> Tensor:
        rows, squares = zip(*((rows, whitener.square().sum(0)) for rows, whitener in self.tiles), strict=True)
        return squares[0].new_zeros(self.size).index_add_(0, torch.cat(rows), torch.cat(squares))


def distance_to_box(points: Tensor, others: Tensor) -> Tensor:
    """From each of the `points (n, D)` to the smallest box that holds the `others`."""
    return (points - points.clamp(*others.aminmax(dim=0))).norm(dim=1)


def tiles_of(rows: Tensor, points: Tensor, most: int) -> Iterator[Tensor]:
    """Groups of `rows` that lie together, none larger than `most`, from halving along the longest side."""
    if len(rows) > most:
        low, high = points[rows].aminmax(dim=0)
        for half in rows[points[rows, (high - low).argmax()].argsort(stable=True)].tensor_split(2):
            yield from tiles_of(half, points, most)
    elif len(rows):
        yield rows.sort().values


def by_channel(blocks: list[Tensor], modes: Modes) -> TensorMap:
    """The exact inverse, from each channel's diagonal block and the `coupling` of their few modes `U`.

    With `diag(blocks) = L L'` and `L^-1 U = Q R`, `K` is `L (I + Q R coupling R' Q') L'`. Only the blocks and
    `I + R coupling R'` are factored.
    """
    roots = [Cholesky(block, checked=False) for block in blocks]
    splits = [torch.linalg.qr(root.whiten(part.T).T) for root, part in zip(roots, modes.readings, strict=True)]
    vectors = [split.R @ part for split, part in zip(splits, modes.vectors, strict=True)]
    widths = [len(part) for part in vectors]
    core = modes.variance.new_full((sum(widths),), 0.5).diag()
    cells = [row.split(widths, 1) for row in core.split(widths)]
    for one, other in combinations(range(len(blocks)), 2):
        cells[one][other].copy_((vectors[one] * modes.variance) @ vectors[other].T)
    core_root = Cholesky(core + core.T, earlier=roots)

    def solve(rows: Tensor) -> Tensor:
        parts = rows.split([len(block) for block in blocks], 1)
        white = [root.whiten(part) for root, part in zip(roots, parts, strict=True)]
        shared = torch.cat([part @ split.Q for part, split in zip(white, splits, strict=True)], 1)
        pieces = zip(roots, white, splits, (core_root.solve(shared) - shared).split(widths, 1), strict=True)
        return torch.cat([root.whiten_transposed(part + change @ split.Q.T) for root, part, split, change in pieces], 1)

    return solve


def woodbury(modes: Modes, noise_variance: Tensor) -> TensorMap:
    """The inverse of `K` if all but its `modes` were white noise."""
    precision, sizes = 1 / (noise_variance + modes.white), [len(part) for part in modes.readings]
    parts = [(part, vectors * modes.variance.sqrt()) for part, vectors in zip(*modes[:2], strict=True)]
    core = torch.eye(len(modes.variance)).to(precision)
    for (part, vectors), weight in zip(parts, precision.split(sizes), strict=True):
        core += vectors.T @ ((part.T * weight) @ part) @ vectors
    root = Cholesky(core)

    def solve(rows: Tensor) -> Tensor:
        weighted = rows * precision
        pieces = zip(weighted.split(sizes, 1), parts, strict=True)
        solved = root.solve(torch.stack([piece @ part @ vectors for piece, (part, vectors) in pieces]).sum(0))
        return weighted - precision * torch.cat([solved @ vectors.T @ part.T for part, vectors in parts], 1)

    return solve
