"""`lap u + k^2 u = a` on the unit square, `u = 0` on the boundary."""

from functools import cached_property

from torch import Tensor

from pgd.errors import require
from pgd.pdes.base import Fields, Problem
from pgd.pdes.laplacian import InverseLaplacian, interior, laplacian, with_wall_values, with_walls

RESONANCE_MARGIN = 2e-3  # nearer to an eigenvalue, as a share of `k^2`, one mode swamps the solution


class Helmholtz(Problem):
    name = "helmholtz"
    inputs = ("a",)
    outputs = ("u",)
    linear = True

    @property
    def wavenumber(self) -> float:
        return self.constants["wavenumber"]

    @cached_property
    def _inverse(self) -> InverseLaplacian:
        return InverseLaplacian(self.grid, shift=self.wavenumber**2)

    def check_constants(self) -> None:
        require(
            self._inverse.eigenvalues.abs().min() > RESONANCE_MARGIN * self.wavenumber**2,
            f"The wavenumber {self.wavenumber} is resonant: its square is within {RESONANCE_MARGIN:.1%} of an "
            "eigenvalue of the Laplacian, so the solution is unbounded. Choose another wavenumber.",
        )

    def solve(self, fields: Fields, parameters: Fields) -> Fields:
        return {"u": with_walls(-self._inverse(interior(fields["a"])))}

    def residual(self, fields: Fields, parameters: Fields) -> Tensor:
        u = fields["u"]
        return with_wall_values(laplacian(u, self.grid) + interior(self.wavenumber**2 * u - fields["a"]), u)


PROBLEM = Helmholtz
