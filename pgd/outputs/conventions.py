"""Brings what was copied from an archive into line with the CF and UGRID conventions."""

import re

import numpy as np
import xarray

LINK = re.compile(r"bounds|climatology|grid_mapping|mesh|formula_terms|\w+_(connectivity|coordinates)")
"""Attributes that name other variables."""
ANGLES = {"longitude": r"degrees?_?(east|E)", "latitude": r"degrees?_?(north|N)"}


def conform(dataset: xarray.Dataset) -> None:
    """Changes attributes and stored types, and no value."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    for name, variable in dataset.variables.items():
        attrs = {key: value for key, value in variable.attrs.items() if _holds(key, value, dataset)}
        if name not in bounds and "standard_name" not in attrs:
            for angle, units in ANGLES.items():
                if re.fullmatch(units, str(attrs.get("units"))):
                    attrs["standard_name"] = angle
            attrs.setdefault("long_name", name)
        if variable.dtype.kind == "u" or (variable.dtype.kind == "i" and variable.dtype.itemsize > 4):
            # CF 1.8 has no integers that are unsigned or of 64 bits.
            variable.encoding["dtype"] = "i4" if np.abs(variable.values).max() < 2**31 else "f8"
        for key in {"start_index", "_FillValue"} & set(attrs):
            attrs[key] = np.dtype(variable.encoding.get("dtype", variable.dtype)).type(attrs[key])
        if "topology_dimension" in attrs:
            attrs["topology_dimension"] = np.int32(attrs["topology_dimension"])
        variable.attrs = attrs


def _holds(key: str, value: object, dataset: xarray.Dataset) -> bool:
    """Whether an attribute is still true of the results, which have only a part of the archive."""
    if LINK.fullmatch(key):
        return all(word in dataset.variables for word in str(value).split() if not word.endswith(":"))
    if key in ("edge_dimension", "face_dimension"):
        return value in dataset.dims
    return key != "actual_range"
