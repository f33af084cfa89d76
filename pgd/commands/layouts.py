"""The values of `--layout` that name a pattern of sensors, and not a table of sites."""

import math
import re

from pgd.errors import require

LAYOUTS = ("random", "lines", "even", "stride", "strideN")


def is_pattern(layout: object) -> bool:
    return isinstance(layout, str) and bool(re.fullmatch("|".join(LAYOUTS).replace("N", r":?\d+"), layout))


def stride_of(layout: object, shape: tuple[int, ...], observed: int | None = None) -> int | None:
    """The `N` of `strideN`. Plain `stride` is the longest that gives `observed` readings, or else 2."""
    if not (is_pattern(layout) and str(layout).startswith("stride")):
        return None
    if digits := str(layout).removeprefix("stride").lstrip(":"):
        require(1 <= int(digits) < max(shape), f"--layout {layout}: the stride must be from 1 to {max(shape) - 1}.")
        return int(digits)
    enough = [n for n in range(1, max(shape)) if math.prod(-(-size // n) for size in shape) >= (observed or 0)]
    return max(enough, default=1) if observed else 2
