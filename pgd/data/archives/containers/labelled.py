"""Arrays from xarray, whichever backend opened them."""

import os
import warnings
from collections.abc import Callable, Mapping
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from pgd.data.archives.arrays import Array, Arrays, Index
from pgd.data.archives.conventions import LIMITS, PACKING, text
from pgd.domain.dates import split_date
from pgd.errors import require

UNDECODED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "cache"), False
)
"""Decoding is one step for all formats, and valid ranges need the values as they are stored."""


def from_groups(open_groups: Callable[[], Mapping[str, Any]]) -> Arrays:
    """Each process opens the file for itself, as forked workers would share one position in it."""

    @cache
    def variables(process: int) -> dict[str, Any]:
        with warnings.catch_warnings(action="ignore"):  # of unconsolidated metadata, and of a file closed at exit
            groups = open_groups()
        stored = {
            f"{name}/{key}".lstrip("/"): one for name, group in groups.items() for key, one in group.variables.items()
        }
        return _stated_time(groups["/"].attrs, stored) | stored

    def read(key: str, index: Index) -> np.ndarray:
        return variables(os.getpid())[key][index].values

    return {
        key: Array(
            variable.shape,
            variable.dtype if variable.dtype.isnative else variable.dtype.newbyteorder("="),
            partial(read, key),
            tuple(map(str, variable.dims)),
            dict(variable.attrs),
            variable.encoding.get("chunksizes") or variable.encoding.get("chunks"),
        )
        for key, variable in variables(os.getpid()).items()
    }


def _stated_time(attrs: Mapping[str, Any], variables: Mapping[str, Any]) -> dict[str, Any]:
    """Some satellite products give an image's time only as an attribute of the file."""
    import xarray

    timed = any("time" in key.lower() or " since " in text(one.attrs, "units") for key, one in variables.items())
    start = text(attrs, "time_coverage_start")
    return {"time": xarray.Variable((), start)} if split_date(start) and not timed else {}


def is_xarray(source: object) -> bool:
    return any(kind.__module__.startswith("xarray.") for kind in type(source).__mro__)


def in_memory(data: Any) -> Arrays:
    """Its values are unpacked already. Its times go back to numbers, as a file would have them."""
    import xarray

    data = data.to_dataset(name=data.name or "data") if isinstance(data, xarray.DataArray) else data
    variables = {}
    for key, given in data.variables.items():
        variable = given.to_base_variable().copy(deep=False)
        linking = ("grid_mapping", "coordinates", "bounds")
        links = {name: given.encoding[name] for name in linking if given.encoding.get(name)}
        packed = set(PACKING) & set(given.encoding)
        variable.attrs = links | {name: value for name, value in given.attrs.items() if not (packed and name in LIMITS)}
        variable.encoding = {name: given.encoding[name] for name in ("calendar",) if name in given.encoding}
        for coder in (xarray.coders.CFDatetimeCoder(), xarray.coders.CFTimedeltaCoder()):
            variable = coder.encode(variable, key)
        variables[key] = variable
    return from_groups(lambda: {"/": SimpleNamespace(variables=variables, attrs=data.attrs)})


def require_extra(path: Path, kind: str, module: str, extra: str) -> None:
    require(find_spec(module), f"{path} is {kind}, which needs the extra {extra}: pip install 'pgd[{extra}]'.")
