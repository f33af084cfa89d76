"""One field out of an array: what becomes of each of its axes, and reading it case by case."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pgd.data.archives.arrays import Arrays, Index, case_reader
from pgd.data.archives.axes import MAIN, Axes
from pgd.data.archives.grids import Space
from pgd.data.archives.source import Reader
from pgd.data.archives.timing import holds_cases, in_order, kind_of
from pgd.errors import PgdError, require


@dataclass
class Selection:
    """`index` picks the field. Its cases run `along` some axes, and one axis may hold `versions` of each case."""

    axes: Axes
    index: Index
    along: list[int]
    versions: int | None

    @property
    def cases(self) -> int:
        return math.prod(self.axes.array.shape[axis] for axis in self.along)

    @property
    def layered(self) -> bool:
        return "z" in self.axes.roles and isinstance(self.index[self.axes.roles.index("z")], slice)

    def describe(self) -> str:
        """Which axis was taken for what."""
        taken = {axis: role for axis, role in enumerate(self.axes.roles) if role in MAIN}
        taken = dict.fromkeys(self.along, "case") | taken
        names = ((self.axes.dim(axis), taken.get(axis)) for axis in range(len(self.index)))
        return f"axes ({', '.join(name if role in (None, name) else f'{name} as {role}' for name, role in names)})"

    def reader(self, space: Space) -> Reader:
        """Values in the order of the domain's axes, which rise."""
        array, index, along, versions = self.axes.array, self.index, self.along, self.versions
        kept = [axis for axis, part in enumerate(index) if isinstance(part, slice) and axis not in along]
        wanted = [self.axes.roles.index(role) for role in space.roles] + ([] if versions is None else [versions])
        turn = [kept.index(axis) for axis in wanted]
        rising = all((np.diff(places) == 1).all() for places in space.places)
        orders = None if rising else np.ix_(*(np.unique(places, return_index=True)[1] for places in space.places))

        def among_several(case: int) -> np.ndarray:
            at = dict(zip(along, np.unravel_index(case, [array.shape[axis] for axis in along]), strict=True))
            return array.values(tuple(int(at[axis]) if axis in at else part for axis, part in enumerate(index)))

        stored = among_several if len(along) > 1 else case_reader(array, index, along[0] if along else None)

        def read(case: int) -> np.ndarray:
            values = stored(case).transpose(turn)
            if versions is not None:  # the first version that has a value
                values = np.take_along_axis(values, np.isfinite(values).argmax(-1)[..., None], -1)[..., 0]
            return values if orders is None else values[orders]

        return read


def undecided(axes: Axes, arrays: Arrays) -> list[int]:
    """The further axes that are neither levels, nor more cases, nor versions: a field needs an index on each."""
    return [
        axis
        for axis in axes.further
        if not (axes.roles[axis] == "z" and axes.across != ("x",))
        and not holds_cases(axes, axis, arrays)
        and kind_of(axes.dim(axis), arrays) != "version"
    ]


def select(path: Path, key: str, axes: Axes, indices: list[int], arrays: Arrays) -> Selection:
    """The `indices` are for the undecided axes, or for all further ones, or for those of length one too."""
    shape, needed = axes.array.shape, undecided(axes, arrays)
    extra = [axis for axis, role in enumerate(axes.roles) if role not in MAIN]
    chosen = next((some for some in (extra, axes.further, needed) if len(some) == len(indices)), None)
    require(axes.further or chosen is not None, f"{key} in {path} is {shape} and takes no index. Correct --fields.")
    if chosen is None:
        raise PgdError(
            f"{key} in {path} has {axes.describe_further()}. Choose one, as in --fields "
            f"u={key}[{','.join(['-1'] * len(axes.further))}], or pass {axes.as_cases()}."
        )
    index: list[int | slice] = [0 if axis in extra and size == 1 else slice(None) for axis, size in enumerate(shape)]
    for axis, place in zip(chosen, indices, strict=True):
        require(-shape[axis] <= place < shape[axis], f"{key} in {path} is {shape}, so it has no index {place}.")
        index[axis] = place % shape[axis]
    left = [axis for axis in axes.further if isinstance(index[axis], slice) and axes.roles[axis] != "z"]
    versions = next((axis for axis in left if kind_of(axes.dim(axis), arrays) == "version"), None)
    along = [axis for axis, role in enumerate(axes.roles) if role == "case" or (axis in left and axis != versions)]
    return Selection(axes, tuple(index), in_order(axes, along, arrays), versions)
