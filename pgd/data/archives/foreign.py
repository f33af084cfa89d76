"""Finds the fields in a file's arrays: by the user's mapping, by a published layout, or by their axes."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from pgd.data.archives.arrays import Arrays, case_reader, leaf, listing
from pgd.data.archives.axes import MAIN, Axes, Roles, find_axes
from pgd.data.archives.conventions import labels, text
from pgd.data.archives.coordinates import find_coordinates, make_grid
from pgd.data.archives.layouts import recognise
from pgd.data.archives.source import Reader, Source
from pgd.domain.grid import MIN_NODES, Grid
from pgd.errors import listed, require

FEW_CHANNELS = 4


def parse_mapping(given: str | dict[str, Any] | None, option: str = "--fields") -> dict[str, str] | None:
    """`a=coeff,u=sol[-1]`, or the same as a dict. A bare name stands for itself."""
    if not given or isinstance(given, dict):
        return {str(name): "" if key is None else str(key) for name, key in given.items()} if given else None
    items = re.split(r"\s*,\s*(?![^\[(]*[\])])|\s+(?=[^\s,]+=)", given.strip())
    pairs = [re.split("[=:]", item, maxsplit=1) for item in items]
    mapping = {pair[0].strip(): pair[-1].strip() for pair in pairs}
    require(
        len(mapping) == len(pairs) and all(mapping),
        f"{option} {given!r} must look like a=first,u=second, with no name twice.",
    )
    return mapping


def read_foreign(path: Path, arrays: Arrays, mapping: dict[str, str] | None, dims: Roles | None = None) -> Source:
    layout = recognise(path, arrays)
    layout = layout if layout and mapping in (None, layout.fields) else None
    chosen = mapping or (layout.fields if layout else None)
    named = {_split(key, arrays)[0] for key in chosen.values()} if chosen else set()
    coordinates = find_coordinates({key: array for key, array in arrays.items() if key not in named})
    others = {key: array for key, array in arrays.items() if key not in {own.key for own in coordinates}}
    require(
        not dims or any(len(array.shape) == len(dims) for array in others.values()),
        f"--dims names {len(dims or ())} axes, and {path} holds {listing(others)}.",
    )
    found = {
        key: axes
        for key, array in others.items()
        if array.real and len(array.shape) > 1 and (not chosen or key in named)
        if (axes := find_axes(path, key, array, coordinates, dims))
    }
    source = _assemble(path, others, found, chosen or _choose(path, others, found))
    if not mapping:
        source.warnings += _left_out(path, others, found, source, named)
    unused = [own.key for own in coordinates if own.role in ("x", "y") and own.size > 1]
    if unused and not any(role in axes.coordinates for axes in found.values() for role in "xy"):
        source.warnings.append(f"{path}: {', '.join(unused)} fit no axis of the fields, which span the unit square.")
    if layout:
        source.problem = layout.problem
        layout.adjust(source)
    return source


def _choose(path: Path, arrays: Arrays, found: dict[str, Axes]) -> dict[str, str]:
    """Every array with cases, or each channel of the only one. Those left out are removed from `found`."""
    gridded = {key: axes for key, axes in found.items() if min(axes.size("x"), axes.size("y")) >= MIN_NODES} or found
    stacks = {key: axes for key, axes in gridded.items() if len(axes.roles) > 2} or gridded
    stacks = {key: axes for key, axes in stacks.items() if "case" in axes.roles} or stacks
    placed = {key: axes for key, axes in stacks.items() if {"x", "y"} <= set(axes.coordinates)}
    stacks = placed if placed and all(axes.array.dims for axes in stacks.values()) else stacks
    for key in set(found) - set(stacks):
        del found[key]
    complex_ones = [key for key, array in arrays.items() if array.dtype.kind == "c"]
    require(
        stacks or not complex_ones,
        f"{', '.join(complex_ones)} in {path} is complex. Save its parts as real arrays, for --fields to choose.",
    )
    require(stacks, f"{path} holds no numeric array shaped (case, x, y). It has {listing(arrays) or 'no array'}.")
    if layered := {key: axes for key, axes in stacks.items() if axes.further}:
        key, axes = next(iter(layered.items()))
        if len(stacks) == 1 and [axes.roles[axis] for axis in axes.further] == ["channel"]:
            count = axes.array.shape[axes.further[0]]
            names = ["a", "u"] if count == 2 else [f"field{index}" for index in range(count)]
            return {name: f"{key}[{index}]" for index, name in enumerate(names)}
        described = "; ".join(f"{key} has {axes.describe_further()}" for key, axes in list(layered.items())[:6])
        first, last = (",".join([end] + ["0"] * (len(axes.further) - 1)) for end in ("0", "-1"))
        require(False, f"In {path}, {described}. Choose fields, as in --fields a={key}[{first}],u={key}[{last}].")
    mapping = {"u" if key == "data" and len(stacks) == 1 else leaf(key): key for key in stacks}
    require(len(mapping) == len(stacks), f"Names repeat in {path}: {listing(arrays)}. Choose some with --fields.")
    return mapping


def _split(key: str, arrays: Arrays) -> tuple[str, list[int]]:
    """`key`, `key[index, ...]`, or a bare index if there is one stack."""
    stacks = [name for name, array in arrays.items() if len(array.shape) > 2]
    if key not in arrays and re.fullmatch(r"-?\d+", key) and len(stacks) == 1:
        return stacks[0], [int(key)]
    if key not in arrays and (match := re.fullmatch(r"(.+?)((?:\[[-\d, ]+\])+)", key)):
        return match[1], [int(index) for index in re.findall(r"-?\d+", match[2])]
    return key, []


def _assemble(path: Path, arrays: Arrays, found: dict[str, Axes], mapping: dict[str, str]) -> Source:
    fields, units, kinds = {}, {}, {}
    for name, wanted in mapping.items():
        require(
            name not in ("x", "y", "case", "draw", ".") and "/" not in name,
            f"{name!r} cannot name a field. Rename it with --fields NAME={wanted}.",
        )
        key, indices = _split(wanted, arrays)
        require(key in found, f"{path} has no real field {key!r}. It has {listing(arrays)}. Correct --fields.")
        axes = found[key]
        fields[name], grid = _reader(path, key, axes, indices)
        kinds[grid, axes.size("case")] = axes
        units[name] = text(axes.array.attrs, "units")
    require(len(kinds) == 1, f"The fields of {path} differ in shape: {listing(arrays)}. Choose some with --fields.")
    (grid, cases), axes = kinds.popitem()
    renamed = "".join(f", {name} from {key}" for name, key in mapping.items() if name != key)
    source = Source(path, cases, grid, fields, certain=False, note=axes.describe() + renamed)
    source.units = {name: unit for name, unit in units.items() if unit}
    if along := axes.coordinates.get("case"):
        source.labels, source.in_time = labels(along.values(), along.array.attrs), along.role == "time"
    return source


def _reader(path: Path, key: str, axes: Axes, indices: list[int]) -> tuple[Reader, Grid]:
    """Values indexed `(x, y)`, both rising."""
    shape, further = axes.array.shape, axes.further
    extra = [axis for axis, role in enumerate(axes.roles) if role not in MAIN]
    along = extra if len(indices) == len(extra) else further
    require(along or not indices, f"{key} in {path} is {shape} and takes no index. Correct --fields.")
    require(
        len(indices) == len(along),
        f"{key} in {path} has {axes.describe_further()}. Choose one, as in "
        f"--fields u={key}[{','.join(['-1'] * len(further))}].",
    )
    index: list[int | slice] = [0 if axis in extra else slice(None) for axis in range(len(shape))]
    for axis, chosen in zip(along, indices, strict=True):
        require(-shape[axis] <= chosen < shape[axis], f"{key} in {path} is {shape}, so it has no index {chosen}.")
        index[axis] = chosen % shape[axis]
    stored = case_reader(axes.array, tuple(index), axes.roles.index("case") if "case" in axes.roles else None)
    grid, orders = make_grid(path, (axes.size("x"), axes.size("y")), [axes.coordinates.get(role) for role in "xy"])
    transposed = axes.roles.index("y") < axes.roles.index("x")
    rising = all((np.diff(order) > 0).all() for order in orders)

    def read(case: int) -> np.ndarray:
        values = stored(case).T if transposed else stored(case)
        return values if rising else values[np.ix_(*orders)]

    return read, grid


def _left_out(path: Path, arrays: Arrays, found: dict[str, Axes], source: Source, named: set[str]) -> list[str]:
    """Whatever looks like a field and is not among those read."""
    reasons = {
        key: "complex" if array.dtype.kind == "c" else "the same in every case" if len(array.shape) == 2 else "unused"
        for key, array in arrays.items()
        if key not in found and array.dtype.kind in "biufc" and sum(size >= MIN_NODES for size in array.shape) > 1
    }
    names = listed([f"{key} ({reason})" for key, reason in reasons.items()])
    warnings = [f"{path}: left out {names}. --fields chooses what is read."] if reasons else []
    if not named and len(found) == 1 and len(source.fields) > FEW_CHANNELS:
        warnings.append(
            f"{path}: an axis of {len(source.fields)} was taken for as many fields. If it holds times, choose some "
            "with --fields; if it is an axis of space, pass --dims."
        )
    return warnings
