"""`lap u = a` on the unit square, `u = 0` on the boundary."""

from pgd.pdes.helmholtz import Helmholtz


class Poisson(Helmholtz):
    name = "poisson"

    @property
    def wavenumber(self) -> float:
        return 0.0


PROBLEM = Poisson
