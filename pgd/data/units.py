"""Units as people type them, converted by pint, with the CF conventions' names from cf_xarray."""

import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

DEGREES = r"(?:deg(?:ree)?s?|grad|[°º˚o])?[ _.]*"
SPELLINGS = {
    rf"{DEGREES}(c|celsius|centigrade)": "degC",
    rf"{DEGREES}(f|fahrenheit)": "degF",
    rf"{DEGREES}(k|kelvins?)": "K",
    rf"{DEGREES}(w|west)(?<!^w)": "-1 degrees",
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
    r"ppmv": "1e-6",
    r"ppbv?": "1e-9",
    r"pptv?": "1e-12",
    r"degrees?_?t(rue)?": "degrees",
    r"us_survey_f(oo|ee)t": "survey_foot",
    r"fraction|\(?0 ?- ?1\)?": "1",
}
"""What pint does not know, or takes for something else: to it, F is a farad and mb a millibarn."""
PREFIXED = re.compile(r"[GMkmp](m|N|A|M|T|S|bar)")  # SI symbols whose letter case matters: kN is no knot, Mm no mm
FACTOR = re.compile(r"(-?[\d.]*\d(?:e[-+]?\d+)?)?[ *]*(.*?)(?:/\(?(\d+) ?([a-z]+)\)?)?", re.IGNORECASE)
PLAIN_SIGNS = str.maketrans("¹²³⁻−", "123--") | str.maketrans({"℃": "°C", "℉": "°F"})
UNSTATED = ("", "-", "--", "none", "n/a", "na", "unknown", "?")
NO_UNITS = ("px", "pixel", "pixels", "point", "points")  # to pint they are a printer's, with a fixed size
SALINITY = re.compile(r"(?i)psu|pss(-?78)?")  # files state the same numbers in psu, in 1e-3 and in 1
WATER = {"mm": "kg m-2", "mm s-1": "kg m-2 s-1"}  # rain is given as a mass on an area as often as by its depth
WATER_DENSITY = 1000  # kg m-3, which makes 1 kg m-2 a depth of 1 mm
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


class Unit(NamedTuple):
    """A value in it is `scale * value + zero` in the base units of what it `measures`."""

    scale: float
    zero: float
    measures: Any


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
    if (SALINITY.fullmatch(stated) or SALINITY.fullmatch(wanted)) and source.measures == target.measures:
        return SAME
    ratio = source.scale / target.scale
    if source.measures != target.measures:
        water = [tuple(unit.measures for unit in map(_parsed, pair) if unit) for pair in WATER.items()]
        to_mass, to_depth = (source.measures, target.measures) in water, (target.measures, source.measures) in water
        if not (to_mass or to_depth):
            return None
        ratio = ratio * WATER_DENSITY if to_mass else ratio / WATER_DENSITY
    return Conversion(float(f"{ratio:.15g}"), float(f"{(source.zero - target.zero) / target.scale:.15g}"))


@cache
def _parsed(unit: str) -> Unit | None:
    text = " ".join(unit.translate(PLAIN_SIGNS).split())
    flags = re.NOFLAG if PREFIXED.fullmatch(text) and not text.isupper() else re.IGNORECASE
    text = next((name for pattern, name in SPELLINGS.items() if re.fullmatch(pattern, text, flags)), text)
    # Names may be in any letter case. Symbols, which are short, may not.
    lowered = re.sub(r"[A-Za-z]{4,}", lambda word: word[0].lower(), text)
    return next(filter(None, map(_by_pint, (text, lowered, re.sub(r"_per_|_", "/", text)))), None)


def _by_pint(text: str) -> Unit | None:
    """pint's units hold no numbers, so those of `100 Pa`, `10-3` and `mm/3h` are taken out."""
    registry, parts = _registry(), FACTOR.fullmatch(re.sub(r"^10(?:\^|\*\*|(?=-))", "1e", text))
    if not text or not parts or text in NO_UNITS:
        return None
    names = re.sub(r"(?<=\w)\.(?=[^\W\d])", " ", parts[2]) + (f"/{parts[4]}" if parts[4] else "")  # a dot multiplies
    try:
        with np.errstate(all="ignore"):
            base = registry.Quantity(np.array([0.0, 1e6]), registry.Unit(re.sub("^/", "1/", names))).to_base_units()
        zero, far = base.magnitude.tolist()
        scale = float(parts[1] or 1) / float(parts[3] or 1) * (far - zero) / 1e6
    except Exception:  # pint's parser raises errors of every kind on words that are no unit
        return None
    # A logarithm, under which noise has no one size, has overflowed.
    return Unit(scale, zero, base.dimensionality) if np.isfinite(scale) and scale else None


@cache
def _registry() -> Any:
    """Importing CF's registry makes it pint's default, which is the user's to choose."""
    import pint

    default = pint.get_application_registry().get()
    from cf_xarray.units import units

    pint.set_application_registry(default)
    return units
