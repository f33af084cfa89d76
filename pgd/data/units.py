"""Units as people type them, converted by UDUNITS."""

import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

DEGREES = r"(?:deg(?:ree)?s?|grad|[°º˚o])?[ _.]*"
SPELLINGS = {
    rf"{DEGREES}(c|celsius|centigrade)": "degC",
    rf"{DEGREES}(f|fahrenheit)": "degF",
    rf"{DEGREES}(k|kelvins?)": "K",
    rf"{DEGREES}(w|west)(?<!^w)": "degrees_west",
    r"deg|dd|°": "degrees",
    r"mb|mbar": "mbar",
    r"hpa": "hPa",
    r"kpa": "kPa",
    r"pa": "Pa",
    r"inhg": "inch_Hg",
    r"mps|ms\^?-1|m[_/]s(ec)?": "m/s",
    r"kmh|kph|km[_/]hr?": "km/h",
    r"mph": "mile/h",
    r"kn|kts?": "knot",
    r"m|gpm": "m",
    r"km": "km",
    r"mm": "mm",
    r"psu|pss(-?78)?": "1",
    r"pct|percent": "%",
    r"fraction|\(?0 ?- ?1\)?": "1",
}
"""What UDUNITS does not know, or takes for something else: to it, C is a coulomb and mb a millibarn."""
UNSTATED = ("", "-", "--", "none", "n/a", "na", "unknown", "?")
SALINITY = re.compile(r"(?i)psu|pss(-?78)?")  # files state the same numbers in psu, in 1e-3 and in 1
WATER = {"mm": "kg m-2", "mm s-1": "kg m-2 s-1"}  # rain is given as a mass on an area as often as by its depth
DIGITS = 13  # fewer than a float has, so that 292.67 K is 19.52 degC exactly


class Conversion(NamedTuple):
    """`scale * value + offset`. A difference, such as a standard deviation, takes no offset."""

    scale: float
    offset: float

    def of_values(self, values: np.ndarray) -> np.ndarray:
        converted = self.scale * values + self.offset
        return converted.round(DIGITS - int(np.log10(abs(self.offset))) - 1) if self.offset else converted

    def of_differences(self, differences: np.ndarray) -> np.ndarray:
        return abs(self.scale) * differences


SAME = Conversion(1.0, 0.0)


def is_stated(unit: str) -> bool:
    return unit.strip().lower() not in UNSTATED


def is_known(unit: str) -> bool:
    return _parsed(unit) is not None


def same_unit(one: str, other: str) -> bool:
    """Across spellings, as `K`, `degK` and `kelvin`."""
    return conversion(one, other) == SAME


def conversion(stated: str, wanted: str) -> Conversion | None:
    """None if either unit is unknown, or they measure different things."""
    if stated.strip() == wanted.strip():
        return SAME
    source, target = _parsed(stated), _parsed(wanted)
    if source is None or target is None:
        return SAME if re.sub(r"[\W_]", "", stated.lower()) == re.sub(r"[\W_]", "", wanted.lower()) else None
    if (SALINITY.fullmatch(stated) or SALINITY.fullmatch(wanted)) and source.is_convertible(target):
        return SAME
    for depth, mass in WATER.items():
        if source.is_convertible(mass) and target.is_convertible(depth):
            source = source / _parsed(mass) * _parsed(depth)
        elif source.is_convertible(depth) and target.is_convertible(mass):
            source = source / _parsed(depth) * _parsed(mass)
    if not source.is_convertible(target):
        return None
    offset, middle, far = source.convert(np.array([0.0, 1e6, 2e6]), target)
    # UDUNITS also converts to reciprocals and logarithms, under which noise has no one size.
    linear = np.isfinite([offset, far]).all() and np.isclose(far - middle, middle - offset, 1e-9, 0)
    return Conversion(float(f"{(middle - offset) / 1e6:.15g}"), float(f"{offset:.15g}")) if linear else None


@cache
def _parsed(unit: str) -> Any:
    import cf_units

    text = " ".join(unit.replace("⁻", "-").replace("−", "-").translate(str.maketrans("¹²³", "123")).split())
    usual = (name for pattern, name in SPELLINGS.items() if re.fullmatch(pattern, text, re.IGNORECASE))
    for spelling in (next(usual, text), re.sub(r"_per_|_", "/", text)):
        try:
            with cf_units.suppress_errors():
                parsed = cf_units.Unit(spelling)
        except ValueError:
            continue
        return parsed if parsed.is_udunits() and not parsed.is_time_reference() else None
    return None
