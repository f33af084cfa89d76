"""HDF5 files with one group a case, as PDEBench writes them. The groups' arrays are stacked by name."""

import re
from pathlib import Path

from pgd.data.archives.arrays import Arrays, stacked
from pgd.data.archives.coordinates import find_coordinates
from pgd.storage.files import natural_order


def recognise(path: Path, arrays: Arrays) -> None:
    groups: dict[str, Arrays] = {}
    for key, array in arrays.items():
        group, _, member = key.partition("/")
        if member and re.fullmatch(r"\D*\d+", group):
            groups.setdefault(group, {})[member] = array
    kinds = {
        (name.rstrip("0123456789"), *((key, members[key].shape) for key in sorted(members)))
        for name, members in groups.items()
    }
    if len(kinds) != 1 or (len(groups) == 1 and not next(iter(groups)).isdigit()):
        return
    cases = [groups[name] for name in sorted(groups, key=natural_order)]
    for name, members in groups.items():
        for member in members:
            del arrays[f"{name}/{member}"]
    shared = {coordinate.key for coordinate in find_coordinates(cases[0])}
    for member, first in cases[0].items():
        arrays[member] = first if member in shared else stacked([case[member] for case in cases])
