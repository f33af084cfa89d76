"""Which of a file's arrays are its fields, where the user has not said."""

import re
from pathlib import Path

from pgd.data.archives.arrays import Array, Arrays, leaf, listing
from pgd.data.archives.axes import Axes
from pgd.data.archives.conventions import text
from pgd.data.archives.coordinates import sampled, unchanging
from pgd.data.archives.selection import undecided
from pgd.domain.grid import MIN_NODES
from pgd.errors import PgdError, listed, require

FEW_CHANNELS = 4  # a longer axis may as well hold cases or times, so splitting it draws a warning
MOST_COMPONENTS = 9  # of a 3 x 3 tensor
MASK = r"([a-z]+_?)?mask(_\w+)?|lsm|land(_?sea)?|wet|inside"
CHANNELS = r"^c$|chan|var|field|feature|comp|vec|band|dim|axis"
AxesByKey = dict[str, Axes]


def is_mask_name(key: str, array: Array) -> bool:
    return bool(re.fullmatch(MASK, leaf(key).lower())) or text(array.attrs, "standard_name").endswith("binary_mask")


def find_masks(candidates: AxesByKey) -> AxesByKey:
    """Arrays that are called a mask and do not change from case to case."""

    def is_mask(key: str, axes: Axes) -> bool:
        if not is_mask_name(key, axes.array):
            return False
        if "case" not in axes.roles:
            return bool(axes.array.dims) or any("case" in other.roles for other in candidates.values())
        return bool(axes.array.dims) and unchanging(sampled(axes.array, axes.roles.index("case")))

    masks = {key: axes for key, axes in candidates.items() if is_mask(key, axes)}
    return masks if len(masks) < len(candidates) else {}


def choose(path: Path, arrays: Arrays, candidates: AxesByKey, everything: Arrays) -> tuple[dict[str, str], AxesByKey]:
    """As `--fields` would: every array with cases, each component of a vector, or each channel of the only one."""
    stacks = candidates
    for preferred in (
        lambda axes: min(axes.size(role) for role in axes.across) >= MIN_NODES,
        lambda axes: axes.across != ("x",),
        lambda axes: len(axes.roles) > len(axes.across) or "node" in axes.roles,
        lambda axes: "case" in axes.roles,
        lambda axes: "node" not in axes.roles or axes.array.dtype.kind == "f",
        lambda axes: not axes.array.attrs.get("on_cells"),
    ):
        stacks = {key: axes for key, axes in stacks.items() if preferred(axes)} or stacks
    placed = {key: axes for key, axes in stacks.items() if {"x", "y"} <= set(axes.coordinates)}
    stacks = placed if placed and all(axes.array.dims for axes in stacks.values()) else stacks
    complex_ones = [key for key, array in arrays.items() if array.dtype.kind == "c"]
    require(
        stacks or not complex_ones,
        f"{', '.join(complex_ones)} in {path} is complex. Save its parts as real arrays, for --fields to choose.",
    )
    require(
        stacks,
        f"{path} holds no numeric array shaped (case, x, y), or (case, node) beside its points. "
        f"It has {listing(arrays) or 'no array'}.",
    )
    fields = [field for key in stacks for field in _fields_in(path, key, stacks, everything)]
    require(len(dict(fields)) == len(fields), f"Names repeat in {path}: {listing(arrays)}. Choose some with --fields.")
    return dict(fields), stacks


def _fields_in(path: Path, key: str, stacks: AxesByKey, arrays: Arrays) -> list[tuple[str, str]]:
    axes = stacks[key]
    open_axes = undecided(axes, arrays)
    if not open_axes:
        return [("u" if key in ("data", "x") and len(stacks) == 1 else leaf(key), key)]
    count, channels = axes.array.shape[open_axes[0]], [axes.roles[axis] for axis in open_axes] == ["channel"]
    dim = axes.dim(open_axes[0])
    unnamed = dim.startswith("axis_") and count in (2, 3) and "case" in axes.coordinates  # amid axes that have scales
    among_others = len(stacks) > 1 and (unnamed or re.match("comp|vec|dim$|xyz?$", dim))
    vector = "node" in axes.roles or dim.endswith(" component") or among_others
    count = axes.array.attrs.get("used_components", count)
    if channels and vector and count <= MOST_COMPONENTS:
        names = [f"{leaf(key)}_{'xyz'[index] if count <= 3 else index}" for index in range(count)]
    elif channels and len(stacks) == 1 and not vector:
        names = ["a", "u"] if count == 2 else [f"field{index}" for index in range(count)]
    else:
        described = [f"{name} has {other.describe_further()}" for name, other in stacks.items() if other.further]
        first, last = (",".join([end] + ["0"] * (len(axes.further) - 1)) for end in ("0", "-1"))
        choice = f"a={key}[{first}],u={key}[{last}]"
        runs = next((other for other in stacks.values() if "time" in other.roles), axes)
        raise PgdError(
            f"In {path}, {'; '.join(described[:6])}. Choose fields, as in --fields {choice}, "
            f"or make each time a case with {runs.as_cases()}."
        )
    return [(name, f"{key}[{index}]") for index, name in enumerate(names)]


def unsure_channels(path: Path, axes: Axes, arrays: Arrays) -> list[str]:
    """A warning if the axis that was split into fields is long, or has a name that does not say so."""
    (axis,) = undecided(axes, arrays)
    count, name = axes.array.shape[axis], axes.dim(axis)
    if count <= FEW_CHANNELS and (re.search(CHANNELS, name.lower()) or "node" in axes.roles):
        return []
    return [
        f"{path}: an axis of {count} ({name}) was taken for as many fields. If it holds more cases, pass "
        f"{axes.as_cases(axis)}; if it holds times, choose some with --fields."
    ]


def left_out(path: Path, arrays: Arrays, candidates: AxesByKey, used: set[str]) -> list[str]:
    """A warning of whatever looks like a field and is not among those `used`."""

    def reason(key: str) -> str:
        static = "case" not in candidates[key].roles if key in candidates else len(arrays[key].shape) == 2
        return "complex" if arrays[key].dtype.kind == "c" else "the same in every case" if static else "unused"

    names = [
        f"{key} ({reason(key)})"
        for key, array in arrays.items()
        if key not in used and array.dtype.kind in "biufc" and not array.dated
        if sum(size >= MIN_NODES for size in array.shape) > 1 or (key in candidates and "node" in candidates[key].roles)
    ]
    return [f"{path}: left out {listed(names)}. --fields chooses what is read."] if names else []
