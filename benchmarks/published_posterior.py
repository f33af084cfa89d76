"""Aristoff and Bangerth, "A benchmark for the Bayesian inversion of coefficients in partial differential equations".

python -m benchmarks.published_posterior FOLDER [SEED], where the folder holds their readings.txt and posterior_mean.txt
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from torch import Tensor

import pgd
import pgd.train
from benchmarks.common import FOLDER
from pgd.pdes import Fields

SQUARES = 32  # of the mesh, along an axis
CELLS = 8  # on which the coefficient is constant
NOISE = 0.05
SOLVES = 200_000
INNER = SQUARES - 1
STIFFNESS = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6  # of a bilinear square


def _operators() -> tuple[Any, Any, np.ndarray, np.ndarray]:
    """From the cells' coefficients to the matrix's lower bands; from the solution to the readings; and each square's
    corners, -1 on the boundary, and its cell.
    """
    number = np.pad(np.arange(INNER**2).reshape(INNER, INNER), 1, constant_values=-1)
    i, j = np.divmod(np.arange(SQUARES**2), SQUARES)
    corners = np.stack([number[i, j], number[i, j + 1], number[i + 1, j], number[i + 1, j + 1]], 1)
    cell = i * CELLS // SQUARES * CELLS + j * CELLS // SQUARES
    row, column, cells, values = np.broadcast_arrays(
        corners[:, :, None], corners[:, None], cell[:, None, None], STIFFNESS
    )
    lower = (column >= 0) & (row >= column)
    entries = (((row - column) * INNER**2 + column)[lower], cells[lower])
    bands = scipy.sparse.csr_array((values[lower], entries), ((INNER + 2) * INNER**2, CELLS**2))
    hats = (1 - abs(np.arange(1, 14)[:, None] / 14 * SQUARES - np.arange(1, SQUARES))).clip(0)
    reading = np.einsum("ai,bj->baij", hats, hats).reshape(13 * 13, -1)
    return bands, scipy.sparse.csr_array(reading), corners, cell


BANDS, READ, CORNERS, CELL = _operators()


class _Readings(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, theta: Tensor) -> Tensor:
        matrices = ((BANDS @ one).reshape(INNER + 2, -1) for one in theta.numpy())
        context.roots = [(scipy.linalg.cholesky_banded(bands, lower=True), True) for bands in matrices]
        load = np.full(INNER**2, 10 / SQUARES**2)
        context.u = np.stack([scipy.linalg.cho_solve_banded(root, load, check_finite=False) for root in context.roots])
        return torch.from_numpy(context.u @ READ.T)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:  # type: ignore[override]
        loads = zip(context.roots, gradient.numpy() @ READ, strict=True)
        adjoint = np.stack([scipy.linalg.cho_solve_banded(root, load, check_finite=False) for root, load in loads])
        u, v = (np.pad(one, ((0, 0), (0, 1)))[:, CORNERS] for one in (context.u, adjoint))
        return torch.from_numpy(np.stack([np.bincount(CELL, one) for one in -(u @ STIFFNESS * v).sum(2)]))


class Membrane(pgd.Problem):
    """`-div(theta grad u) = 10`. The field is the logarithm of `theta`."""

    inputs, outputs = ("log_theta",), ()

    def measure(self, fields: Fields, parameters: Fields) -> Fields:
        return {"u": _Readings.apply(fields["log_theta"].flatten(1).double().clamp(-12, 16).exp())}


def trained() -> Path:
    out, data = FOLDER / "membrane", FOLDER / "membrane.npz"
    FOLDER.mkdir(parents=True, exist_ok=True)
    np.savez(data, log_theta=np.random.default_rng(0).normal(4, 2, (20_000, CELLS, CELLS)))
    options = ["--problem", "benchmarks.published_posterior.Membrane", "--trainer.max_steps", "10", "--overwrite"]
    pgd.train.main(["--data", str(data), "--out", str(out), *options])
    return out


def recover(prior: Path, values: np.ndarray, seed: int, **options: Any) -> pgd.Posterior:
    table = {"field": ["u"] * len(values), "index": np.arange(len(values)), "value": values}
    problem = Membrane((CELLS, CELLS))
    return pgd.recover(prior, table, problem=problem, noise=NOISE, solves=SOLVES, seed=seed, **options)


def main(folder: Path, seed: int) -> None:
    posterior = recover(trained(), np.loadtxt(folder / "readings.txt"), seed)
    mean = np.exp(posterior.samples["log_theta"]).mean(0).ravel()
    distance = abs(np.log(mean / np.loadtxt(folder / "posterior_mean.txt")))
    print(f"|log(mean / published mean)|: median {np.median(distance):.3f}, mean {distance.mean():.3f}")
    print(len(posterior.samples["log_theta"]), "draws;", posterior.diagnostics)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0)
