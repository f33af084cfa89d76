"""A grid that is stated as JSON in an attribute, by its bounds and its cells, as py-pde does."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pgd.data.archives.arrays import Array, Arrays
from pgd.data.archives.containers.plain_hdf5 import stated_values


def recognise(path: Path, arrays: Arrays) -> None:
    """The values lie at the cells' centres. Before the grid's axes come the times, and perhaps the components."""
    for grid in _grids(stated_values(path)):
        shape = tuple(grid["shape"])
        names, bounds = "xyz"[: len(shape)], grid.get("bounds") or [(0, count) for count in shape]
        held = [one for one in arrays.values() if not one.dims and one.shape[1:][-len(shape) :] == shape]
        if held and np.shape(bounds) == (len(names), 2) and not set(names) & set(arrays):
            for one in held:
                one.dims = ("case", *["component"] * (len(one.shape) - len(shape) - 1), *names)
            for name, (low, high), count in zip(names, bounds, shape, strict=True):
                arrays[name] = Array.of(low + (high - low) * (np.arange(count) + 0.5) / count, (name,))


def _grids(value: Any) -> Iterator[dict[str, Any]]:
    """At any depth, as JSON may hold text that is JSON again."""
    if isinstance(value, str | bytes):
        with suppress(ValueError):
            yield from _grids(json.loads(value))
    elif isinstance(value, dict | list):
        if isinstance(value, dict) and "shape" in value and ("bounds" in value or value.get("class") == "UnitGrid"):
            yield value
        for part in value.values() if isinstance(value, dict) else value:
            yield from _grids(part)
