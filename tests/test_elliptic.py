import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from helpers import relative_error, solved_cases

from pgd.pdes import built_in


@pytest.mark.parametrize(("name", "constants"), [("poisson", {}), ("helmholtz", {"wavenumber": 3.0})])
def test_manufactured_solution_converges_at_second_order(name, constants):
    errors = []
    for n in (17, 33, 65):
        problem = built_in(name, (n, 2 * n - 1), **constants)
        x, y = problem.grid.mesh()
        u = torch.sin(2 * np.pi * x) * torch.sin(np.pi * y)
        a = (constants.get("wavenumber", 0) ** 2 - 5 * np.pi**2) * u
        errors.append(relative_error(problem.solve({"a": a[None]}, {})["u"][0], u))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.05)


def test_darcy_manufactured_solution_converges_at_second_order():
    errors = []
    for n in (17, 33, 65):
        problem = built_in("darcy", (n, n))
        x, y = problem.grid.mesh()
        u = torch.sin(np.pi * x) * torch.sin(np.pi * y)
        a = torch.exp(x)
        source = a * (2 * np.pi**2 * u - np.pi * torch.cos(np.pi * x) * torch.sin(np.pi * y))
        problem.constants["source"] = source[1:-1, 1:-1]
        errors.append(relative_error(problem.solve({"a": a[None]}, {})["u"][0], u))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.05)


def direct_solve(conductivity, shift, source):
    """`div(conductivity grad u) + shift u = source`, assembled node by node."""
    nx, ny = source.shape
    matrix, right = scipy.sparse.lil_matrix((nx * ny, nx * ny)), np.zeros(nx * ny)
    for i, j in np.ndindex(nx, ny):
        row = i * ny + j
        if i in (0, nx - 1) or j in (0, ny - 1):
            matrix[row, row] = 1
            continue
        matrix[row, row], right[row] = shift, source[i, j]
        for p, q, cells in ((i + 1, j, nx - 1), (i - 1, j, nx - 1), (i, j + 1, ny - 1), (i, j - 1, ny - 1)):
            face = (conductivity[i, j] + conductivity[p, q]) / 2 * cells**2
            matrix[row, p * ny + q] += face
            matrix[row, row] -= face
    return scipy.sparse.linalg.spsolve(matrix.tocsr(), right).reshape(nx, ny)


@pytest.mark.parametrize("name", ["darcy", "poisson", "helmholtz"])
def test_generated_cases_match_scipy(name):
    fields, _ = solved_cases(built_in(name, (24, 31)), 2)
    for a, u in zip(fields["a"].double().numpy(), fields["u"].numpy(), strict=True):
        ones = np.ones_like(a)
        expected = direct_solve(a, 0, -ones) if name == "darcy" else direct_solve(ones, float(name == "helmholtz"), a)
        assert relative_error(u, expected) < 1e-5
