"""A map projection or a rotated pole, through pyproj."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pgd.domain.sphere import wrapped

WGS84 = "EPSG:4326"  # degrees from Greenwich, as GPS gives them


@dataclass(frozen=True)
class Projection:
    """`wkt` is the coordinate reference system, and one unit of the domain is `scale` of that system's units."""

    wkt: str
    scale: float = 1.0

    def __reduce__(self) -> tuple[Any, ...]:
        return Projection, (self.wkt, self.scale)

    @cached_property
    def _transformer(self) -> Any:
        """A map's own longitudes may have another datum, meridian or unit than those that people give."""
        import pyproj

        crs = pyproj.CRS.from_wkt(self.wkt)
        try:
            return pyproj.Transformer.from_crs(WGS84, crs, always_xy=True)
        except pyproj.exceptions.ProjError:  # a map of another planet has only its own
            own: Any = crs.geodetic_crs
            return pyproj.Transformer.from_crs(own.source_crs if own.is_derived else own, crs, always_xy=True)

    def from_lonlat(self, lonlat: np.ndarray, middle: float = 0.0) -> np.ndarray:
        """`(M, 2)`, infinite off the map. Rotated longitudes come within 180 degrees of the `middle`."""
        x, y = (np.array(part) / self.scale for part in self._transformer.transform(*lonlat.T.tolist()))
        if self._transformer.target_crs.is_geographic:
            with np.errstate(invalid="ignore"):
                x = wrapped(x, middle - 180)
        return np.column_stack([x, y])

    def to_lonlat(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack(self._transformer.transform(*(points * self.scale).T.tolist(), direction="INVERSE"))
