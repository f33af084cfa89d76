"""Finds the fields in a file's arrays: by the user's mapping, by a published layout, or by their axes."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pgd.data.archives.arrays import Arrays, leaf, listing
from pgd.data.archives.axes import Roles
from pgd.data.archives.choosing import AxesByKey, choose, find_masks, left_out, unsure_channels
from pgd.data.archives.contents import Contents
from pgd.data.archives.conventions import CLOCK_SET, text
from pgd.data.archives.describing import describe_layout
from pgd.data.archives.hints import unused_numbers
from pgd.data.archives.layouts import recognise
from pgd.data.archives.layouts.named_times import stack_named_times
from pgd.data.archives.selection import select, undecided
from pgd.data.archives.source import Source
from pgd.data.archives.timing import name_cases
from pgd.errors import PgdError, require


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
    if not any("@" in key for key in (mapping or {}).values()):
        stack_named_times(arrays)
    layout = recognise(path, arrays)
    layout = layout if layout and mapping in (None, layout.fields) else None
    chosen = mapping or (layout.fields if layout else None)
    file = Contents(path, arrays, {_split(key, arrays)[0] for key in chosen.values()} if chosen else set(), dims)
    masks = {key: axes for key, axes in find_masks(file.axes).items() if key not in file.named}
    used = file.named
    if not chosen:
        chosen, stacks = choose(path, file.others, file.candidates(masks), arrays)
        used = set(stacks)
    source = _assemble(file, chosen, masks)
    if not mapping:
        source.warnings += left_out(path, file.others, file.axes, used | set(source.masks))
    if not file.named and len(used) == 1 and len(source.fields) > 1:
        source.warnings += unsure_channels(path, file.axes[min(used)], arrays)
    unused = [one.key for one in file.coordinates if one.role in ("x", "y") and one.size > 1]
    placed = file.nodes or file.positions or any({"x", "y"} & set(file.axes[key].coordinates) for key in used)
    if unused and not placed:
        source.warnings.append(f"{path}: {', '.join(unused)} fit no axis of the fields, which span the unit square.")
    elif not (file.nodes or file.positions or layout):
        source.warnings += unused_numbers(path, file.axes[min(used)], arrays, used)
    if layout:
        source.problem = layout.problem
        layout.adjust(source)
    return source


def _split(key: str, arrays: Arrays) -> tuple[str, list[int]]:
    """`key`, `key[index, ...]`, or a bare index if there is one stack."""
    stacks = [name for name, array in arrays.items() if len(array.shape) > 2]
    if key not in arrays and re.fullmatch(r"-?\d+", key) and len(stacks) == 1:
        return stacks[0], [int(key)]
    if key not in arrays and (match := re.fullmatch(r"(.+?)((?:\[[-\d, ]+\])+)", key)):
        return match[1], [int(index) for index in re.findall(r"-?\d+", match[2])]
    return key, []


def _assemble(file: Contents, mapping: dict[str, str], masks: AxesByKey) -> Source:
    path, arrays, selections, spaces = file.path, file.arrays, {}, {}
    for name, wanted in mapping.items():
        require(
            name not in ("x", "y", "case", "draw", ".") and "/" not in name,
            f"{name!r} cannot name a field. Rename it with --fields NAME={wanted}.",
        )
        key, indices = _split(wanted, arrays)
        if key not in file.axes:
            raise PgdError(f"{path} has no real field {key!r}. It has {listing(file.others)}. Correct --fields.")
        selections[name] = select(path, key, file.axes[key], indices, arrays)
        spaces[name] = file.space(key, selections[name])
    last, space = selections[name], spaces[name]
    require(
        all(selections[name].cases == last.cases and spaces[name].domain == space.domain for name in mapping),
        f"The fields of {path} differ in shape: {listing(file.others)}. Choose some with --fields.",
    )
    fields = {name: selection.reader(spaces[name]) for name, selection in selections.items()}
    renamed = "".join(f", {name} from {key}" for name, key in mapping.items() if name != key)
    source = Source(path, last.cases, space.domain, fields, certain=False, note=last.describe() + renamed)
    source.warnings += space.warnings
    source.per_case = {
        leaf(key): array for key, array in arrays.items() if array.real and array.shape[:1] == (last.cases,)
    }
    units = {name: text(selection.axes.array.attrs, "units") for name, selection in selections.items()}
    source.units = {name: unit for name, unit in units.items() if unit}
    clock = name_cases(source, last.axes, last.index, last.along, arrays)
    for name, one in ((name, one) for name, one in selections.items() if CLOCK_SET in one.axes.array.attrs):
        name_cases(alone := replace(source), one.axes, one.index, one.along, arrays)
        cause = f"{name} and {[*mapping][-1]} in {path} are valid at different times"
        require(alone.times == source.times, f"{cause}. Choose fields of one time with --fields.")
    source.layout = partial(describe_layout, selections, space, arrays, clock)
    for key, axes in masks.items():
        if not undecided(axes, arrays) and all(axes.size(role) == last.axes.size(role) for role in last.axes.across):
            mask = select(path, key, axes, [], arrays)
            if mask.layered == last.layered and file.space(key, mask).domain == space.domain:
                source.masks[key] = mask.reader(file.space(key, mask))
    return source
