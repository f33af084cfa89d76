"""`-div(a grad u) = source` on the unit square, `u = 0` on the boundary, with arithmetic face means."""

from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from pgd.errors import DivergenceError, require
from pgd.numerics.krylov import TensorMap, chebyshev, conjugate_gradients
from pgd.pdes.base import Fields, Problem
from pgd.pdes.laplacian import InverseLaplacian, interior, with_wall_values, with_walls

MAX_ITERATIONS = 2000  # of conjugate gradients, before a solve is given up
ESTIMATE_TOLERANCE = 1e-3  # of `solve_estimate`; a tighter one gave the inverse task the same validation error
DERIVATIVE_TOLERANCE = 0.25  # of its derivative, likewise


class Darcy(Problem):
    name = "darcy"
    inputs = ("a",)
    outputs = ("u",)

    @cached_property
    def _preconditioner(self) -> InverseLaplacian:
        return InverseLaplacian(self.grid)

    def check_constants(self) -> None:
        self.require_positive("low", "high")
        require(self.constants["low"] < self.constants["high"], "darcy needs low < high.")

    def constants_shown(self, fields: Fields) -> dict[str, Any]:
        low, high = (ends.median().item() for ends in fields["a"].flatten(1).aminmax(dim=1))
        two_valued = ((fields["a"] == low) | (fields["a"] == high)).float().mean() > 0.5
        return {"low": low, "high": high} if two_valued and 0 < low < high else {}

    def residual(self, fields: Fields, parameters: Fields) -> Tensor:
        u = fields["u"]
        return with_wall_values(self._operator(fields["a"])(u) - self.constants["source"], u)

    def solve(self, fields: Fields, parameters: Fields) -> Fields:
        a = fields["a"]
        require(a.min() > 0, f"Darcy's coefficient must be positive, and its minimum is {a.min():.3g}.")
        tolerance = 1e-12 if a.dtype == torch.float64 else 1e-6
        return {"u": self._solve(a, tolerance)}

    def solve_estimate(self, fields: Fields, parameters: Fields) -> Fields:
        return {"u": self._solve(self.admissible(fields, parameters)["a"], ESTIMATE_TOLERANCE, roughly=True)}

    def mixture(self, low: float, high: float, share: Tensor) -> Tensor:
        # In two dimensions, a fine mix of two phases conducts like their geometric mean.
        return low * (high / low) ** share

    def admissible(self, fields: Fields, parameters: Fields) -> Fields:
        a = fields["a"]
        return {**fields, "a": a.clamp(min=1e-2 * a.detach().abs().mean((-2, -1), keepdim=True))}

    def _operator(self, a: Tensor) -> TensorMap:
        """`u -> -div(a grad u)`, from all nodes to interior nodes."""
        hx, hy = self.grid.spacing
        faces_x = (a[..., 1:, 1:-1] + a[..., :-1, 1:-1]) * (-0.5 / hx**2)
        faces_y = (a[..., 1:-1, 1:] + a[..., 1:-1, :-1]) * (-0.5 / hy**2)
        return lambda u: (
            (faces_x * u[..., 1:-1].diff(dim=-2)).diff(dim=-2) + (faces_y * u[..., 1:-1, :].diff(dim=-1)).diff(dim=-1)
        )

    def _solve(self, a: Tensor, tolerance: float, roughly: bool = False) -> Tensor:
        operator = self._operator(a.detach())
        source = torch.zeros_like(interior(a)) + self.constants["source"]
        u = with_walls(self._invert(operator, tolerance, source))
        if not (a.requires_grad and torch.is_grad_enabled()):
            return u
        # du = -A^-1 (dA) u: the term added is zero, and carries that derivative.
        solve = self._rough_inverse(a.detach(), operator) if roughly else partial(self._invert, operator, tolerance)
        return u - with_walls(_ImplicitDerivative.apply(self._operator(a)(u), solve))

    def _rough_inverse(self, a: Tensor, operator: TensorMap) -> TensorMap:
        """Relative to the Laplacian, the operator's eigenvalues lie between the least and the largest `a`."""
        low, high = a.amin((-2, -1), keepdim=True), a.amax((-2, -1), keepdim=True)
        return chebyshev(
            lambda v: operator(with_walls(v)), self._preconditioner.roughly, low, high, DERIVATIVE_TOLERANCE
        )

    def _invert(self, operator: TensorMap, tolerance: float, f: Tensor) -> Tensor:
        scale = f.abs().amax((-2, -1), keepdim=True).clamp(min=1e-30)
        u, converged = conjugate_gradients(
            lambda v: operator(with_walls(v)), self._preconditioner, f / scale, MAX_ITERATIONS, tolerance, axes=2
        )
        if not converged:
            raise DivergenceError(
                f"The Darcy solver did not converge in {MAX_ITERATIONS} iterations. Lower the contrast of a."
            )
        return u * scale


class _SymmetricSolve(torch.autograd.Function):
    """A linear solve that is its own transpose."""

    @staticmethod
    def forward(ctx: Any, f: Tensor, solve: TensorMap) -> Tensor:
        ctx.solve = solve
        return solve(f)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return _SymmetricSolve.apply(gradients[0], ctx.solve), None


class _ImplicitDerivative(_SymmetricSolve):
    """Zero, with the derivative of the solve."""

    @staticmethod
    def forward(ctx: Any, f: Tensor, solve: TensorMap) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(f)


PROBLEM = Darcy
