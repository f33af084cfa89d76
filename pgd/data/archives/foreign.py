"""Finds the fields in a file's arrays: by the user's mapping, by a published layout, or by their axes."""

import re
from functools import partial
from pathlib import Path
from typing import Any

from pgd.data.archives.arrays import Arrays, listing, named_by
from pgd.data.archives.axes import Axes, Roles, find_axes
from pgd.data.archives.choosing import FEW_CHANNELS, Found, choose, find_masks, left_out
from pgd.data.archives.conventions import text
from pgd.data.archives.coordinates import find_coordinates
from pgd.data.archives.curved import by_vectors, find_positions
from pgd.data.archives.describing import describe_layout
from pgd.data.archives.grids import Space, grid_of
from pgd.data.archives.layouts import recognise
from pgd.data.archives.meshes import Nodes, find_nodes
from pgd.data.archives.selection import Selection, select, undecided
from pgd.data.archives.source import Source
from pgd.data.archives.timing import has_one_time, name_cases
from pgd.errors import require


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
    file = _Contents(path, arrays, {_split(key, arrays)[0] for key in chosen.values()} if chosen else set(), dims)
    masks = {key: axes for key, axes in find_masks(file.found).items() if key not in file.named}
    used = file.named
    if not chosen:
        chosen, stacks = choose(path, file.others, file.best({key for key in file.found if key not in masks}), arrays)
        used = set(stacks)
    source = _assemble(file, chosen, masks)
    if not mapping:
        source.warnings += left_out(path, file.others, file.found, used | set(masks))
    if not file.named and len(used) == 1 and len(source.fields) > FEW_CHANNELS and not file.meshes:
        source.warnings.append(
            f"{path}: an axis of {len(source.fields)} was taken for as many fields. If it holds times, choose some "
            "with --fields; if it is an axis of space, pass --dims."
        )
    unused = [one.key for one in file.coordinates if one.role in ("x", "y") and one.size > 1]
    placed = file.meshes or file.positions or any({"x", "y"} & set(file.found[key].coordinates) for key in used)
    if unused and not placed:
        source.warnings.append(f"{path}: {', '.join(unused)} fit no axis of the fields, which span the unit square.")
    if layout:
        source.problem = layout.problem
        layout.adjust(source)
    return source


class _Contents:
    """A file's arrays, sorted into those that say where values lie, and `others`, among which fields are `found`.

    The `named` ones are fields, whatever they are called.
    """

    def __init__(self, path: Path, arrays: Arrays, named: set[str], dims: Roles | None) -> None:
        self.path, self.arrays, self.named = path, arrays, named
        bounds = {
            key
            for array in arrays.values()
            for name in ("bounds", "climatology")
            for key in named_by(array, name, arrays)
        }
        free = {key: array for key, array in arrays.items() if key not in named | bounds}
        meshes = [] if dims and "x" in dims else find_nodes(free)
        described = {key for nodes in meshes for key in nodes.keys}
        rest = {key: array for key, array in arrays.items() if array.shape and key not in bounds | described}
        on_nodes = {key for key, array in rest.items() if any(nodes.holds(key, array) for nodes in meshes)}
        if not any(len(rest[key].shape) > 1 or not arrays[key].dims or has_one_time(arrays) for key in on_nodes):
            meshes, on_nodes, rest = (
                [],
                set(),
                {key: array for key, array in arrays.items() if array.shape and key not in bounds},
            )
        self.coordinates = find_coordinates({key: array for key, array in rest.items() if key not in named | on_nodes})
        self.positions = [] if meshes else find_positions(free, self.coordinates)
        described = {one.key for one in self.coordinates} | {key for pair in self.positions for key in pair.keys}
        self.others = {key: array for key, array in rest.items() if key not in described}
        require(
            not dims or any(len(array.shape) == len(dims) for array in self.others.values()),
            f"--dims names {len(dims or ())} axes, and {path} holds {listing(self.others)}.",
        )
        require(
            meshes or "node" not in (dims or ()),
            f"--dims names an axis of nodes, and {path} has no points for them. Save them as points (node, 2 or 3).",
        )
        hints = {dim: role for pair in reversed(self.positions) for dim, role in pair.hints().items()}
        self.found: Found = {}
        self.meshes: dict[str, Nodes] = {}
        for key, array in self.others.items():
            axes: Axes | None = None
            if key in on_nodes:
                self.meshes[key] = next(nodes for nodes in meshes if nodes.holds(key, array))
                axes = self.meshes[key].axes_of(array, self.coordinates, dims)
            elif (
                array.real
                and len(array.shape) > 1
                and not meshes
                and (not named or key in named or len(array.shape) == 2)
            ):
                axes = find_axes(path, key, array, self.coordinates, dims, hints, has_one_time(arrays))
            self.found |= {key: axes} if axes else {}
        self._spaces: dict[tuple[Any, ...], Space] = {}

    def best(self, keys: set[str]) -> Found:
        """Those arrays. Of a mesh's, only those on its nodes if any has cases, and else those on its cells."""
        found = {key: axes for key, axes in self.found.items() if key in keys}
        if not self.meshes or not found:
            return found
        first = max(
            found,
            key=lambda key: (
                "case" in found[key].roles,
                found[key].array.dtype.kind == "f",
                not self.meshes[key].on_cells,
            ),
        )
        return {key: axes for key, axes in found.items() if self.meshes[key] is self.meshes[first]}

    def space(self, key: str, selection: Selection) -> Space:
        """Worked out once for the fields that share it."""
        axes = selection.axes
        roles = (*axes.across, *["z"] * selection.layered)
        sides = [(axes.size(role), axes.dim(axes.roles.index(role))) for role in roles]
        kind = (*sides, id(self.meshes.get(key)), sorted(map(axes.roles.index, roles))[0] == axes.roles.index(roles[0]))
        kind = kind if not axes.array.dims else kind[:-1]
        if kind not in self._spaces:
            if key in self.meshes:
                space = self.meshes[key].space(self.path, axes.array, self.arrays)
            else:
                space = grid_of(self.path, axes, self.arrays, self.positions + by_vectors(axes, self.coordinates))
            self._spaces[kind] = space.with_levels(self.path, axes) if selection.layered else space
        return self._spaces[kind]


def _split(key: str, arrays: Arrays) -> tuple[str, list[int]]:
    """`key`, `key[index, ...]`, or a bare index if there is one stack."""
    stacks = [name for name, array in arrays.items() if len(array.shape) > 2]
    if key not in arrays and re.fullmatch(r"-?\d+", key) and len(stacks) == 1:
        return stacks[0], [int(key)]
    if key not in arrays and (match := re.fullmatch(r"(.+?)((?:\[[-\d, ]+\])+)", key)):
        return match[1], [int(index) for index in re.findall(r"-?\d+", match[2])]
    return key, []


def _assemble(file: _Contents, mapping: dict[str, str], masks: Found) -> Source:
    path, arrays, selections, spaces = file.path, file.arrays, {}, {}
    for name, wanted in mapping.items():
        require(
            name not in ("x", "y", "case", "draw", ".") and "/" not in name,
            f"{name!r} cannot name a field. Rename it with --fields NAME={wanted}.",
        )
        key, indices = _split(wanted, arrays)
        require(
            key in file.found, f"{path} has no real field {key!r}. It has {listing(file.others)}. Correct --fields."
        )
        selections[name] = select(path, key, file.found[key], indices, arrays)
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
    units = {name: text(selection.axes.array.attrs, "units") for name, selection in selections.items()}
    source.units = {name: unit for name, unit in units.items() if unit}
    clock = name_cases(source, last.axes, last.index, last.along, arrays)
    source.layout = partial(describe_layout, selections, space, arrays, clock)
    for key, axes in masks.items():
        if not undecided(axes, arrays) and all(axes.size(role) == last.axes.size(role) for role in last.axes.across):
            mask = select(path, key, axes, [], arrays)
            if mask.layered == last.layered and file.space(key, mask).domain == space.domain:
                source.masks[key] = mask.reader(file.space(key, mask))
    return source
