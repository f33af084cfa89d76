"""One array for each time or parameter, named as COMSOL names them: `T_@_t=0.5`. They are stacked by name."""

from dataclasses import replace

import numpy as np

from pgd.data.archives.arrays import Array, Arrays, stacked
from pgd.data.tables.headings import split_case, time_in


def stack_named_times(arrays: Arrays) -> None:
    """The file's other arrays are the same at every time. A field has gaps at the times that it lacks."""
    single = [
        key for key, one in arrays.items() if one.shape[1:] and (one.shape[0], one.dims and one.dims[0]) == (1, "case")
    ]
    keys = {parts: key for key in single if (parts := split_case(key))}
    names, cases = (list(dict.fromkeys(parts[side] for parts in keys)) for side in (0, 1))
    times = [time_in(case) for case in cases]
    if len(cases) < 2 and not any(times):
        return
    arrays |= {key: _only_case(arrays[key]) for key in single if len(cases) > 1 or split_case(key)}
    taken = {both: arrays.pop(key) for both, key in keys.items()}
    for name in names:
        first = next(part for both, part in taken.items() if both[0] == name)
        gap = Array.of(np.broadcast_to(np.nan, first.shape), first.dims)
        arrays[name] = replace(stacked([taken.get((name, case), gap) for case in cases]), attrs=first.attrs)
    arrays["time" if all(times) else "case"] = Array.of(np.array(times, float) if all(times) else cases, ("case",))


def _only_case(array: Array) -> Array:
    return replace(array, shape=array.shape[1:], dims=(array.dims or ())[1:], read=lambda at: array.read((0, *at)))
