"""Eigenvectors that are the same on every machine, so that a seed gives the same draws."""

import torch
from torch import Tensor


def signed_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """As `torch.linalg.eigh`, with the largest entry of each vector positive. LAPACK leaves the signs open."""
    values, vectors = torch.linalg.eigh(matrix)
    return values, _signed(vectors)


def settled_basis(vectors: Tensor) -> Tensor:
    """An orthonormal basis of the span of orthonormal `vectors (N, K)`, which depends on that span alone."""
    ranks = torch.arange(len(vectors), dtype=vectors.dtype, device=vectors.device)
    return _signed(vectors @ torch.linalg.eigh(vectors.T @ (ranks[:, None] * vectors)).eigenvectors)


def _signed(vectors: Tensor) -> Tensor:
    return vectors * vectors.gather(0, vectors.abs().argmax(0)[None]).sign()
