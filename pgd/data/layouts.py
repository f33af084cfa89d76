"""Finds the fields in a file's arrays: by a published layout, by the user's mapping, or by their shapes."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from pgd.data.containers import Arrays
from pgd.data.coordinates import cell_centres_to_nodes, oriented
from pgd.data.source import Reader, Source
from pgd.errors import PgdError, require
from pgd.pdes import Grid

MATLAB_LAYOUTS = [
    ("darcy", {"a": "thresh_a_data", "u": "thresh_p_data"}),
    ("darcy", {"a": "coeff", "u": "sol"}),
    ("poisson", {"a": "f_data", "u": "phi_data"}),
    ("helmholtz", {"a": "f_data", "u": "psi_data"}),
]
OTHER_LAYOUTS = [{"a": "x", "u": "y"}, {"a": "nu", "u": "tensor"}]


def parse_mapping(text: str | dict[str, Any] | None) -> dict[str, str] | None:
    """`a=coeff,u=sol[-1]`, or the same as a dict. A bare name stands for itself."""
    if not text or isinstance(text, dict):
        return {str(name): str(key) for name, key in text.items()} if text else None
    pairs = [re.split("[=:]", item, maxsplit=1) for item in re.split(r"\s*,\s*|\s+(?=\S+=)", text.strip())]
    mapping = {pair[0].strip(): pair[-1].strip() for pair in pairs}
    require(
        len(mapping) == len(pairs) and all(mapping),
        f"--fields {text!r} must look like a=coeff,u=sol, with no name twice.",
    )
    return mapping


def read_foreign(path: Path, arrays: Arrays, mapping: dict[str, str] | None) -> Source:
    stacks = {key: array for key, array in arrays.items() if len(array.shape) in (3, 4) and array.dtype.kind in "biuf"}
    require(stacks, f"{path} holds no numeric array shaped (case, x, y).")
    problem, recognised = _recognise(stacks, arrays)
    if mapping is None:
        mapping = recognised or _by_shape(path, stacks)
    elif mapping != recognised:
        problem = None
    fields, grids, counts = {}, set(), set()
    for name, key in mapping.items():
        require(
            name not in ("x", "y", "case", "draw", ".") and "/" not in name,
            f"{name!r} cannot name a field. Rename it with --fields NAME={key}.",
        )
        array, reader = _select(path, stacks, key, time_last=problem == "ns")
        fields[name], grid = oriented(path, array, reader, arrays)
        grids.add(grid)
        counts.add(array.shape[0])
    require(
        len(grids) == len(counts) == 1,
        f"The fields of {path} differ in shape: {_listing(stacks)}. Choose some with --fields.",
    )
    source = Source(path, counts.pop(), grids.pop(), fields, problem=problem, certain=False)
    if problem == "darcy":
        source.fields["u"] = cell_centres_to_nodes(fields["u"])
        source.note = "This Darcy layout is sampled at cell centres; u is interpolated to the nodes."
    if problem == "ns":
        source.grid = Grid(source.grid.shape, periodic=(True, True))
    return source


def _recognise(stacks: Arrays, arrays: Arrays) -> tuple[str | None, dict[str, str] | None]:
    for problem, mapping in [*MATLAB_LAYOUTS, *((None, mapping) for mapping in OTHER_LAYOUTS)]:
        if set(mapping.values()) <= set(stacks):
            return problem, mapping
    for initial, history in (("a", "u"), ("w0", "w")):
        if {initial, history} <= set(stacks) and stacks[history].shape[:-1] == stacks[initial].shape:
            times = np.ravel([arrays["t"][i] for i in range(arrays["t"].shape[0])]) if "t" in arrays else np.empty(0)
            at_one = np.flatnonzero(np.isclose(times, 1, atol=1e-2))
            return "ns", {"w0": initial, "w": f"{history}[{at_one[0] if len(at_one) else -1}]"}
    return None, None


def _by_shape(path: Path, stacks: Arrays) -> dict[str, str]:
    if len(stacks) == 1:
        ((key, array),) = stacks.items()
        if len(array.shape) == 4:
            channels = array.shape[_extra_axis(path, key, array.shape)]
            names = {1: ["u"], 2: ["a", "u"]}.get(channels, [f"field{index}" for index in range(channels)])
            return {name: f"{key}[{index}]" for index, name in enumerate(names)}
        return {"u" if key == "data" else key.rpartition("/")[2]: key}
    mapping = {key.rpartition("/")[2]: key for key in stacks}
    require(len(mapping) == len(stacks), f"Names repeat in {path}: {_listing(stacks)}. Choose some with --fields.")
    return mapping


def _select(path: Path, stacks: Arrays, key: str, time_last: bool) -> tuple[Any, Reader]:
    """`key`, `key[index]` along a channel or time axis, or a bare index if there is one array."""
    index = None
    if key not in stacks and (match := re.fullmatch(r"(?:(.+)\[)?(-?\d+)\]?", key)):
        key, index = match[1] or (next(iter(stacks)) if len(stacks) == 1 else key), int(match[2])
    require(key in stacks, f"{path} has no array {key!r}. It has {_listing(stacks)}. Correct --fields.")
    array = stacks[key]
    if len(array.shape) == 3:
        require(index is None, f"{key} in {path} is {array.shape} and takes no index. Correct --fields.")
        return array, array.__getitem__
    axis = 3 if time_last else _extra_axis(path, key, array.shape)
    size = array.shape[axis]
    require(
        index is not None or size == 1,
        f"{key} in {path} has {size} channels or times. Choose one, as in --fields u={key}[-1].",
    )
    require(-size <= (index or 0) < size, f"{key} in {path} has {size} channels or times, so no index {index}.")
    return array, lambda case: np.take(array[case], index or 0, axis - 1)


def _extra_axis(path: Path, key: str, shape: tuple[int, ...]) -> int:
    """The channel or time axis of `(case, extra, x, y)` or `(case, x, y, extra)`."""
    _, first, middle, last = shape
    if first == last:
        raise PgdError(f"Cannot tell which axis of {key} {shape} in {path} holds the channels. Save one array a field.")
    if min(first, last) > 3 and middle in (first, last):
        return 3 if middle == first else 1
    return 1 if first < last else 3


def _listing(stacks: Arrays) -> str:
    return ", ".join(f"{key} {tuple(array.shape)}" for key, array in stacks.items())
