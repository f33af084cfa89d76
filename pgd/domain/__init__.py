"""Where fields live."""

from pgd.domain.base import Domain, Located, Stencil, Triangles
from pgd.domain.cloud import PointCloud
from pgd.domain.curvilinear import Curvilinear
from pgd.domain.file_layout import FileLayout
from pgd.domain.grid import Grid
from pgd.domain.layered import Layered
from pgd.domain.mesh import Mesh
from pgd.domain.packing import pack_domain, same_domain, unpack_domain
from pgd.domain.projected import ProjectedGrid
from pgd.domain.projection import Projection
from pgd.domain.rectilinear import Rectilinear
from pgd.domain.times import Time, calendar_of, from_days, to_days, to_labels

__all__ = ["Curvilinear", "Domain", "FileLayout", "Grid", "Layered", "Located", "Mesh", "PointCloud"]
__all__ += ["ProjectedGrid", "Projection", "Rectilinear", "Stencil", "Time", "Triangles", "calendar_of"]
__all__ += ["from_days", "pack_domain", "same_domain", "to_days", "to_labels", "unpack_domain"]
