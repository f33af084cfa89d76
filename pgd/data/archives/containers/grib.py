"""GRIB 1 and 2, through xarray's backend cfgrib."""

from pathlib import Path
from typing import Any

from pgd.data.archives.arrays import Arrays
from pgd.data.archives.containers.labelled import UNDECODED, from_groups, require_extra
from pgd.errors import PgdError

SUFFIXES = (".grib", ".grb", ".grib2", ".grb2")


def opens(path: Path, head: bytes) -> bool:
    """A bulletin's heading may stand before the first message."""
    start = head.find(b"GRIB")
    return start >= 0 and head[start + 7 : start + 8] in (b"\1", b"\2")


def arrays(path: Path) -> Arrays:
    require_extra(path, "GRIB", "cfgrib", "grib")
    return from_groups(lambda: {"/": _open(path)})


def _open(path: Path) -> Any:
    """No index file is left beside the user's. Variables at different heights are merged."""
    import cfgrib
    import xarray

    options = {"indexpath": "", "errors": "raise"}
    try:
        return xarray.open_dataset(path, engine="cfgrib", backend_kwargs=options, **UNDECODED)
    except cfgrib.DatasetBuildError:
        parts = cfgrib.open_datasets(str(path), backend_kwargs={"indexpath": ""}, **UNDECODED)
    try:
        return xarray.merge(parts, compat="override", join="exact")
    except ValueError as error:
        raise PgdError(
            f"The variables of {path} differ in their grids, times or levels. Split it with grib_copy."
        ) from error
