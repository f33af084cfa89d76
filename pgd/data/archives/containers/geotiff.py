"""GeoTIFF, through xarray's backend rioxarray. Its bands are its cases."""

import re
from pathlib import Path
from typing import Any

from pgd.data.archives.arrays import Arrays
from pgd.data.archives.containers.labelled import from_groups, require_extra

SUFFIXES = (".tif", ".tiff")


def opens(path: Path, head: bytes) -> bool:
    return head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def arrays(path: Path) -> Arrays:
    require_extra(path, "GeoTIFF", "rioxarray", "geotiff")
    return from_groups(lambda: {"/": _open(path)})


def _open(path: Path) -> Any:
    """The bands' descriptions name the field if they are all one, and give the times if they are dates."""
    import rioxarray

    raster: Any = rioxarray.open_rasterio(path, cache=False, masked=True)
    if {"scales", "offsets"} & set(raster.attrs):  # they differ between bands, which CF's attributes cannot say
        raster = rioxarray.open_rasterio(path, cache=False, mask_and_scale=True)
    if "xc" in raster.coords:  # the pixels' positions in a raster that is turned
        raster.xc.attrs["axis"], raster.yc.attrs["axis"] = "X", "Y"
    elif raster.rio.crs:
        raster = raster.rio.write_coordinate_system(inplace=True)
    described = raster.attrs.get("long_name")
    if isinstance(described, tuple) and all(re.match(r"\d{4}-\d\d", str(name)) for name in described):
        raster = raster.rename(band="time").assign_coords(time=list(raster.attrs.pop("long_name")))
    raster.attrs["grid_mapping"] = "spatial_ref"
    return raster.to_dataset(name=described if isinstance(described, str) and described.isidentifier() else "band_data")
