"""Warns where the axes were guessed, or span the unit square, while the file has numbers that could settle it."""

import math
import re
from pathlib import Path

import numpy as np

from pgd.data.archives.arrays import Arrays, leaf
from pgd.data.archives.axes import Axes
from pgd.data.archives.containers.plain_hdf5 import stated_values
from pgd.errors import listed

EXTENT = r"(\w+_)?(d[xyz]|l[xyz]?|[xyz]_?(min|max|lim|range)|bounds|extents?|lengths?|spacing|origin|domain(_size)?)"


def unused_numbers(path: Path, axes: Axes, arrays: Arrays, used: set[str]) -> list[str]:
    """They are sizes by their names, lists of positions, or ordered vectors as long as an axis that has no other."""
    bare = {axes.size(role) for role in axes.across if role not in axes.coordinates}
    used = used | {one.key for one in axes.coordinates.values()}
    names = [key for key in (*arrays, *stated_values(path)) if re.fullmatch(EXTENT, leaf(key).lower())]
    names = [key for key in names if key not in arrays or len(arrays[key].shape) < 3]
    for key, array in arrays.items():
        if array.real and max(array.shape, default=0) in bare - {1}:
            vector = math.prod(array.shape) == max(array.shape)
            ordered = vector and len(set(np.sign(np.diff(array.values().ravel().astype(float))))) == 1
            if ordered or (len(array.shape) == 2 == len(axes.roles) and min(array.shape) in (2, 3)):
                names.append(key)
    if not bare or not (names := [key for key in dict.fromkeys(names) if key not in used]):
        return []
    return [
        f"{path}: the axes were taken for ({', '.join(axes.roles)}), and those with no coordinates span 0 to 1. "
        f"The file also has {listed(names)}: save coordinates as x and y, or as points, or pass --dims."
    ]
