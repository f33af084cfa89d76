"""Published layouts. Each module's `recognise(path, arrays)` may label axes in place, and may name the fields."""

from pathlib import Path

from pgd.data.archives.arrays import Arrays
from pgd.data.archives.layouts import bounds, burgers, darcy, flows, pairs, pdebench, well
from pgd.data.archives.layouts.base import Layout

LAYOUTS = (pdebench, well, bounds, darcy, flows, burgers, pairs)


def recognise(path: Path, arrays: Arrays) -> Layout | None:
    return next(filter(None, (layout.recognise(path, arrays) for layout in LAYOUTS)), None)
