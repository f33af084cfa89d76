"""The Well: attributes say whether a field has an axis of trajectories and one of times."""

from pathlib import Path

from pgd.data.archives.arrays import Arrays, leaf
from pgd.errors import require


def recognise(path: Path, arrays: Arrays) -> None:
    space = [leaf(key) for key in arrays if key.startswith("dimensions/") and leaf(key) != "time"]
    for key, array in arrays.items():
        if key.startswith(("t0_fields/", "t1_fields/", "t2_fields/")) and "time_varying" in array.attrs:
            require(1 <= len(space) <= 3, f"{path} has {len(space)} dimensions of space, and pgd reads up to three.")
            varying = {"case": "sample_varying", "time": "time_varying"}
            leading = [dim for dim, attribute in varying.items() if array.attrs.get(attribute)]
            array.dims = (*leading, *"xyz"[: len(space)], *["component"] * (len(array.shape) - len(leading + space)))
    for key in [key for key in arrays if key.startswith(("boundary_conditions/", "scalars/"))]:
        del arrays[key]
