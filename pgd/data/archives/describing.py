"""Notes a file's own dimensions, coordinates and attributes, so that results can go back on them."""

from typing import Any

import numpy as np

from pgd.data.archives.arrays import Array, Arrays, leaf, named_by
from pgd.data.archives.conventions import FILLS, LIMITS, PACKING, text
from pgd.data.archives.grids import Space
from pgd.data.archives.selection import Selection
from pgd.domain import Domain
from pgd.domain.file_layout import FileLayout, Variable, plain, reordered

FIELD_ATTRIBUTES = ("units", "standard_name", "long_name", "grid_mapping", "mesh", "location")


def describe_layout(
    selections: dict[str, Selection], space: Space, arrays: Arrays, clock: Array | None, domain: Domain
) -> FileLayout:
    """Bare arrays take their coordinates from the `domain`, which an equation may have set."""
    last = [*selections.values()][-1]
    axes, attrs = last.axes, {name: plain(one.axes.array.attrs) for name, one in selections.items()}
    spatial = [axes.roles.index(role) for role in space.roles]
    described = [axes.array, *(one.array for one in axes.coordinates.values()), *(arrays[key] for key in space.keys)]
    if any(array.dims is None or "invented_dims" in array.attrs for array in described) or not axes.array.dims:
        layout = FileLayout.of(domain)
        layout.stored_as(space.places, np.argsort(spatial).tolist())
    else:
        domain_dims = [axes.dim(axis) for axis in spatial]
        dims = [
            dim
            for axis, dim in enumerate(axes.array.dims)
            if axis in spatial or (axis not in last.along and axes.array.shape[axis] == 1)
        ]
        layout = FileLayout(domain_dims, dims)
        layout.places = reordered(domain_dims, space.places)
        listed = [one.key for one in axes.coordinates.values()] + named_by(axes.array, "coordinates", arrays)
        listed += [key for key in arrays if leaf(key) in dims]
        keys = [key for key in listed if arrays[key].dims and set(arrays[key].dims or ()) <= set(dims)] + space.keys
        keys += [bounds for key in keys for bounds in named_by(arrays[key], "bounds", arrays)]
        dropped = set(axes.array.dims) - set(dims)
        layout.variables = {leaf(key): _variable(arrays[key], dropped) for key in keys}
        layout.shared = _links(space, arrays, domain_dims[0])
    for name, given in attrs.items():
        layout.fields[name] = {key: given[key] for key in FIELD_ATTRIBUTES if key in given}
    if clock is not None:
        layout.time = {key: text(clock.attrs, key) for key in ("units", "calendar") if key in clock.attrs}
        if len(last.along) == 1 and clock.dims == (axes.dim(last.along[0]),):
            layout.time_dim = axes.dim(last.along[0])
    return layout


def _variable(array: Array, dropped: set[str]) -> Variable:
    """Unpacked, and as it is in the first case. Integers stay as they are stored, with their fill value."""
    dims = array.dims or ()
    index = tuple(0 if dim in dropped else slice(None) for dim in dims)
    whole = array.dtype.kind != "f" and not set(PACKING) & set(array.attrs)
    values = np.asarray(array.read(index)) if whole else array.values(index)
    attrs = plain(array.attrs)
    filled = whole and "_FillValue" in attrs and (values == attrs["_FillValue"]).any()
    stale = {*PACKING, *FILLS, *LIMITS, "coordinates"} - ({"_FillValue"} if filled else set())
    values = values if values.dtype.kind in "biuf" else np.zeros(values.shape, np.int32)
    attrs = {key: value for key, value in attrs.items() if key not in stale}
    return Variable([dim for dim in dims if dim not in dropped], values, attrs)


def _links(space: Space, arrays: Arrays, dim: str) -> dict[str, Any]:
    """The attributes that tie any field to the grid mapping and the UGRID topology."""
    links: dict[str, Any] = {}
    for key in space.keys:
        attrs = arrays[key].attrs
        if text(attrs, "cf_role") == "mesh_topology":
            nodes = arrays[named_by(arrays[key], "node_coordinates", arrays)[0]].dims or ()
            links |= {"mesh": leaf(key), "location": "node" if dim in nodes else "face"}
        elif "grid_mapping_name" in attrs or "crs_wkt" in attrs:
            links["grid_mapping"] = leaf(key)
    return links
