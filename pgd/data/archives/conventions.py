"""The CF conventions. xarray unpacks values; it leaves valid ranges to its caller."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

PACKING = ("scale_factor", "add_offset", "_Unsigned")
FILLS = ("_FillValue", "missing_value")
LIMITS = ("valid_range", "valid_min", "valid_max")
CLOCK_SET = "clock_set"  # pgd's own attribute: ties a field to its times, in a file whose fields differ in them
AXES = {"X": "x", "Y": "y", "Z": "z", "T": "time"}
STANDARD_NAMES = {
    **dict.fromkeys(("longitude", "grid_longitude", "projection_x_coordinate"), "x"),
    **dict.fromkeys(("latitude", "grid_latitude", "projection_y_coordinate"), "y"),
    **dict.fromkeys(("depth", "height", "altitude", "air_pressure"), "z"),
    "time": "time",
    "realization": "case",
}
DEGREES = {
    f"degree{plural}{direction}": role
    for role, word in (("x", "east"), ("y", "north"))
    for plural in ("", "s")
    for direction in (f"_{word}", f"_{word[0]}", word[0], f" {word}")
}


def text(attrs: Mapping[str, Any], key: str) -> str:
    value = attrs.get(key, "")
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def declared_role(attrs: Mapping[str, Any]) -> str | None:
    """What a coordinate's attributes say that it is."""
    units = text(attrs, "units").lower()
    return (
        DEGREES.get(units)
        or STANDARD_NAMES.get(text(attrs, "standard_name"))
        or AXES.get(text(attrs, "axis").upper())
        or ("time" if " since " in units else "z" if "positive" in attrs else None)
    )


def in_degrees(attrs: Mapping[str, Any]) -> bool:
    """Of true longitude or latitude."""
    name = text(attrs, "standard_name")
    return name in ("longitude", "latitude") or (text(attrs, "units").lower() in DEGREES and name[:5] != "grid_")


def decoder(dtype: np.dtype, attrs: Mapping[str, Any]) -> Callable[[np.ndarray], np.ndarray]:
    """From stored values to physical ones, with NaN for what the attributes call missing or invalid."""
    if dtype.kind not in "iuf" or not any(key in attrs for key in (*PACKING, *FILLS, *LIMITS)):
        return lambda stored: stored
    packing = {key: attrs[key] for key in PACKING[:2] if key in attrs}
    if "_Unsigned" in attrs and dtype.kind != "f":
        packing["_Unsigned"] = text(attrs, "_Unsigned").lower()

    def unpack(stored: np.ndarray) -> np.ndarray:
        if not packing:
            return stored
        import xarray

        with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
            decoded = xarray.decode_cf(xarray.Dataset({"values": ("index", stored.ravel(), packing)}))
            return decoded["values"].values.reshape(stored.shape)

    def physical(key: str) -> np.ndarray:
        """A limit has the stored type. A floating one beside packed integers is in physical units already."""
        value = np.ravel(attrs[key])
        return value if value.dtype.kind == "f" and dtype.kind != "f" else unpack(value.astype(dtype))

    low, high = np.sort(physical("valid_range"))[[0, -1]] if "valid_range" in attrs else (-np.inf, np.inf)
    for key in set(LIMITS[1:]) & set(attrs):
        packed = np.ravel(attrs[key]).dtype.kind != "f" or dtype.kind == "f"
        falling = packed and np.ravel(attrs.get("scale_factor", 1))[0] < 0
        low, high = (physical(key)[0], high) if (key == "valid_min") != falling else (low, physical(key)[0])
    marks = [np.ravel(attrs[key]) for key in FILLS if np.ravel(attrs.get(key, "")).dtype.kind in "iuf"]
    fills = [mark.astype(dtype) if dtype.kind == "f" or mark.dtype.kind != "f" else mark for mark in marks]

    def decode(stored: np.ndarray) -> np.ndarray:
        values = unpack(stored)
        invalid = (values < low) | (values > high)
        for fill in fills:
            invalid |= np.isin(stored, fill)
        return np.where(invalid, np.nan, values)

    return decode
