"""GRIB 1 and 2, through xarray's backend cfgrib."""

from pathlib import Path
from typing import Any

from pgd.data.archives.arrays import Arrays
from pgd.data.archives.containers.labelled import UNDECODED, from_groups, require_extra
from pgd.data.archives.conventions import CLOCK_SET
from pgd.errors import PgdError

SUFFIXES = (".grib", ".grb", ".grib2", ".grb2")
CLOCKS = ("time", "step", "valid_time")  # cfgrib's names


def opens(path: Path, head: bytes) -> bool:
    """A bulletin's heading may stand before the first message."""
    start = head.find(b"GRIB")
    return start >= 0 and head[start + 7 : start + 8] in (b"\1", b"\2")


def arrays(path: Path) -> Arrays:
    require_extra(path, "GRIB", "cfgrib", "grib")
    return from_groups(lambda: {"/": _open(path)})


def _open(path: Path) -> Any:
    """No index file is left beside the user's. Variables at other heights or steps keep their names and times apart."""
    import cfgrib
    import xarray

    options = {"indexpath": "", "errors": "raise"}
    try:
        return xarray.open_dataset(path, engine="cfgrib", backend_kwargs=options, **UNDECODED)
    except cfgrib.DatasetBuildError:
        # cfgrib would list each part once more for its coordinates, if they were left among the variables.
        parts = cfgrib.open_datasets(str(path), backend_kwargs={"indexpath": ""}, **UNDECODED | {"decode_coords": True})
    dated_alike = all(part.variables[key].equals(parts[0].variables[key]) for part in parts for key in CLOCKS)
    for number, part in enumerate(parts):
        taken = [key for key in part if any(key in earlier for earlier in parts[:number])]
        names = {key: f"{key}_{part[key].attrs['GRIB_typeOfLevel']}" for key in taken}
        for key in () if dated_alike else {*part, *CLOCKS} - set(part.dims):
            part.variables[key].attrs[CLOCK_SET] = number
            names |= {key: f"{key}_{number}"} if key in CLOCKS else {}
        parts[number] = part.rename(names)
    try:
        return xarray.merge(parts, compat="override", join="exact")
    except ValueError as error:
        raise PgdError(
            f"The variables of {path} differ in their grids, times or levels. Split it with grib_copy."
        ) from error
