"""Factored inverses of positive definite matrices. Each acts on rows, `(B, M)` to `(B, M)`."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from pgd.errors import DivergenceError
from pgd.numerics.krylov import Operator


def inverse(matrix: Tensor) -> Operator:
    factor = cholesky(matrix)
    return lambda rows: _backward(factor, _forward(factor, rows.T)).T


def coupled_inverse(blocks: list[Tensor], modes: list[Tensor], coupling: Tensor) -> Operator:
    """The inverse of `diag(blocks) + U coupling U'`, where `U = diag(modes)` has few columns.

    With `diag(blocks) = L L'` and `L^-1 U = Q R`, the matrix is `L (I + Q R coupling R' Q') L'`. Only the
    blocks and `I + R coupling R'` are factored, and `coupling` may be singular or indefinite.
    """
    factors = [cholesky(block) for block in blocks]
    splits = [torch.linalg.qr(_forward(factor, own)) for factor, own in zip(factors, modes, strict=True)]
    widths = [own.shape[1] for own in modes]
    for _ in range(2):
        coupling = torch.cat([split.R @ rows for split, rows in zip(splits, coupling.split(widths), strict=True)]).T
    core = inverse(coupling + torch.eye(len(coupling)).to(coupling))
    bases = [split.Q for split in splits]

    def apply(rows: Tensor) -> Tensor:
        parts = rows.T.split([len(factor) for factor in factors])
        white = [_forward(factor, part) for factor, part in zip(factors, parts, strict=True)]
        shared = torch.cat([basis.T @ part for basis, part in zip(bases, white, strict=True)])
        changes = (core(shared.T).T - shared).split([basis.shape[1] for basis in bases])
        pieces = zip(factors, white, bases, changes, strict=True)
        return torch.cat([_backward(factor, part + basis @ change) for factor, part, basis, change in pieces]).T

    return apply


def cholesky(matrix: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed:
        raise DivergenceError(
            "The readings' covariance is singular. Raise --nugget, or give the readings a noise level."
        )
    return factor


def _forward(factor: Tensor, columns: Tensor) -> Tensor:
    return solve_triangular(factor, columns, upper=False)


def _backward(factor: Tensor, columns: Tensor) -> Tensor:
    return solve_triangular(factor.T, columns, upper=True)
