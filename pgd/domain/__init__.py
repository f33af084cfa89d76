"""Where fields live."""

from pgd.domain.base import Domain, Stencil
from pgd.domain.grid import Grid

__all__ = ["Domain", "Grid", "Stencil"]
