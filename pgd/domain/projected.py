"""A regular grid on a map, or about a rotated pole."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from pgd.domain.grid import Grid
from pgd.domain.projection import Projection
from pgd.domain.sphere import unit_vectors


@dataclass(frozen=True)
class ProjectedGrid(Grid):
    """Points are in the map's coordinates, and `locate` takes longitudes and latitudes too."""

    projection: Projection | None = field(default=None, compare=False)

    def areas(self) -> Tensor:
        """On the Earth, where a map's equal cells are not equal. Nodes off the Earth have none."""
        lonlat = self.to_lonlat(self.positions().numpy())
        if lonlat is None:
            return super().areas()
        with np.errstate(invalid="ignore"):
            tangents = np.gradient(unit_vectors(lonlat).reshape(*self.shape, 3), axis=(0, 1))
            areas = np.nan_to_num(np.linalg.norm(np.cross(tangents[0], tangents[1]), axis=-1)).ravel()
        return torch.from_numpy(areas / areas.sum())
