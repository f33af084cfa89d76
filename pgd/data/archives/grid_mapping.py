"""A file's coordinate reference system, from its CF grid mapping."""

from contextlib import suppress
from typing import Any

from pgd.data.archives.arrays import Array, Arrays, named_by
from pgd.data.archives.conventions import text
from pgd.data.units import conversion
from pgd.domain import Projection
from pgd.domain.file_layout import plain

# Attributes that are not CF's, and that many files have instead.
AS_TEXT = ("proj4", "proj4_params", "proj4string", "proj4text", "epsg_code", "EPSG_code", "epsg")


def find_mapping(field: Array, arrays: Arrays) -> str | None:
    """The key of the one that the field names, or else of the file's only one."""
    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref", *AS_TEXT}
    present = [key for key, array in arrays.items() if marks & set(array.attrs) and len(array.shape) < 2]
    return next(iter(named_by(field, "grid_mapping", arrays) or (present if len(present) == 1 else [])), None)


def read_mapping(mapping: Array, unit: str) -> Projection | bool | None:
    """For coordinates in this `unit`. True if they are plain longitudes and latitudes, and None if nothing is known."""
    import pyproj

    attrs, length = plain(mapping.attrs), conversion(unit, "m")
    metres: Any = length.scale if length else None
    if unit.startswith("rad"):  # a geostationary satellite's scanning angles
        metres = attrs.get("perspective_point_height")
    for key in {"false_easting", "false_northing"} & set(attrs):
        attrs[key] = float(attrs[key]) * (metres or 1)
    crs: Any = None
    for given in (attrs, *(text(attrs, key) for key in AS_TEXT if key in attrs)):
        with suppress(pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
            crs = crs or (pyproj.CRS.from_cf(attrs) if given is attrs else pyproj.CRS.from_user_input(given))
    if crs is None or crs.geodetic_crs is None:
        return None
    if crs.is_geographic:
        return Projection(crs.to_wkt()) if crs.is_derived else True
    return Projection(crs.to_wkt(), metres / crs.axis_info[0].unit_conversion_factor if metres else 1.0)
