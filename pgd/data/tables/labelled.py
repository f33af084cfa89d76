"""Arrays with named dimensions as a table: CF's points, stations, trajectories and profiles, and images.

Each variable becomes a column, and is repeated along the dimensions that it lacks.
"""

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from pgd.data.archives.arrays import Array, Arrays, leaf
from pgd.data.archives.choosing import MASK
from pgd.data.archives.conventions import declared_role, text
from pgd.data.tables.columns import Vocabulary, match_field, role_in_table
from pgd.data.tables.flags import FLAG
from pgd.data.tables.table import Table, check_size, labels
from pgd.domain.times import from_cf, to_labels
from pgd.errors import listed, require

FEATURES = ("timeseries_id", "trajectory_id", "profile_id")  # the `cf_role` of a station's name, the most lasting first
NOT_A_TIME = np.iinfo(np.int64).min  # as xarray writes it
Places = dict[str, np.ndarray]  # for each dimension, the index along it of each row


def role_of_array(name: str, array: Array) -> str | None:
    if text(array.attrs, "cf_role") in FEATURES:
        return "station"
    return "time" if array.dated else declared_role(array.attrs) or role_in_table(name)


def value_keys(source: str, arrays: Arrays, vocabulary: Vocabulary) -> dict[str, str]:
    """The variables that hold readings, with their headings. A lone variable is a lone field's, whatever its name."""
    given = {name.lower() for key, name in vocabulary.given.items() if key in (*vocabulary.fields, "value")}
    headings = {
        key: leaf(key)
        for key in arrays
        if leaf(key).lower() in {*given, "value"}
        or match_field(leaf(key), vocabulary.fields)
        or leaf(key) in vocabulary.stations
    }
    bounds = {text(array.attrs, "bounds") for array in arrays.values()}
    measured = [key for key, array in arrays.items() if _may_be_measured(leaf(key), array) and key not in bounds]
    if not headings and len(measured) == 1 and len(vocabulary.fields) == 1 and not given:
        return {measured[0]: vocabulary.fields[0]}
    require(
        headings or not measured,
        f"{source} has no variable named after a field ({', '.join(vocabulary.fields)}). It has {listed(measured)}. "
        f"Name one, as in --columns {vocabulary.fields[-1]}={leaf(measured[0]) if measured else 'NAME'}.",
    )
    return headings


def _may_be_measured(name: str, array: Array) -> bool:
    describes = role_of_array(name, array) or FLAG.fullmatch(name) or re.fullmatch(MASK, name.lower())
    marked = {"flag_meanings", "sample_dimension", "instance_dimension", "cf_role"} & set(array.attrs)
    return array.real and bool(array.shape) and array.dims != (name,) and not describes and not marked


def warn_of_guess(table: Table, values: dict[str, str]) -> None:
    for key, heading in values.items():
        if heading != leaf(key):
            table.warn(f"its one variable, {key}, was taken for {heading}")


def from_arrays(source: str, arrays: Arrays, vocabulary: Vocabulary) -> Table:
    """A row for each place that holds some value, which leaves out an image's clouds and a station file's padding."""
    values = value_keys(source, arrays, vocabulary)
    leading = list(values) or [key for key in arrays if role_of_array(leaf(key), arrays[key]) in vocabulary.axes]
    require(leading, f"{source} holds no readings: it has only {listed(list(arrays)) or 'attributes'}.")
    sizes = {dim: size for key in leading for dim, size in zip(arrays[key].dims or (), arrays[key].shape, strict=True)}
    check_size(source, rows=math.prod(sizes.values()))
    shape = tuple(sizes.values()) or (1,)
    read = {key: arrays[key].values() for key in leading}
    held = np.zeros(shape, bool)
    for key in leading:
        held |= _along(pd.notna(read[key]), arrays[key].dims or (), list(sizes))
    image = is_image(arrays)
    if image:  # a row with no value stands for each image that is all cloud
        clocks = [array for key, array in arrays.items() if role_of_array(leaf(key), array) in ("time", "case")]
        in_time = {dim for array in clocks for dim in array.dims or ()}
        across = tuple(axis for axis, dim in enumerate(sizes) if dim not in in_time)
        corner = tuple(slice(1 if axis in across else None) for axis in range(len(sizes)))
        held[corner] |= ~held.any(across, keepdims=True)
    places = _with_instances(source, dict(zip(sizes, np.nonzero(held), strict=False)), arrays)
    count = int(held.sum())
    columns = {key: array for key, array in arrays.items() if _fits(array, places)}
    roles = _roles({key: array for key, array in columns.items() if key not in values}, vocabulary)
    named = {name.lower() for name in vocabulary.given.values()}
    columns = {key: array for key, array in columns.items() if roles.get(key) != "" or leaf(key).lower() in named}
    cells = {
        values.get(key, leaf(key)): _column(read[key] if key in read else array.values(), array, places, count)
        for key, array in columns.items()
    }
    spanned = {dim for key, array in columns.items() if roles.get(key) for dim in array.dims or ()}
    cells |= {dim: places[dim] for dim in sizes if dim not in {*spanned, *cells} and sizes[dim] > 1}
    headings = list(cells)
    at = {key: headings.index(values.get(key, leaf(key))) for key in columns}
    frame = pd.DataFrame(dict(enumerate(cells.values())), pd.RangeIndex(1, count + 1), copy=False)
    table = Table(source, 0, headings, lambda kept: frame, attrs={at[key]: columns[key].attrs for key in columns})
    warn_of_guess(table, values)
    if count < held.size and not image:
        table.warn(f"{held.size - count:,} of its {held.size:,} values are missing, and were skipped")
    return replace(table, roles={at[key]: role for key, role in roles.items() if role}, image=image)


def is_image(arrays: Arrays) -> bool:
    """Whether the values lie on a grid or a mesh, and not at stations or along tracks."""
    dims: dict[str | None, list] = {"x": [], "y": [], "time": []}
    for key, array in arrays.items():
        dims.get(role_of_array(leaf(key), array), []).append(array.dims or ())
    features = {text(array.attrs, "cf_role") for array in arrays.values()}
    if features & set(FEATURES) or "mesh_topology" in features:
        return "mesh_topology" in features
    shared = [of_x for of_x in dims["x"] if of_x in dims["y"]]
    return bool(dims["x"] and dims["y"]) and not any(len(both) < 2 or both in dims["time"] for both in shared)


def _along(values: np.ndarray, dims: tuple[str, ...], order: list[str]) -> np.ndarray:
    """Ready to broadcast against an array whose dimensions are in that `order`."""
    whole = [*dims, *(dim for dim in order if dim not in dims)]
    return np.reshape(values, np.shape(values) + (1,) * (len(order) - len(dims))).transpose([*map(whole.index, order)])


def _with_instances(source: str, places: Places, arrays: Arrays) -> Places:
    """In a ragged file, counts or indices say which profile each row is of, and which station each profile."""
    for key, array in [*arrays.items()] * 2:
        sample, instance = text(array.attrs, "sample_dimension"), text(array.attrs, "instance_dimension")
        dim = array.dims[0] if array.dims else ""
        if sample in places and dim not in places:
            ends = np.nan_to_num(array.values()).cumsum()
            places[dim] = np.searchsorted(ends, places[sample], "right")
        elif instance and dim in places and instance not in places:
            places[instance] = np.nan_to_num(array.values(), nan=-1).astype(int)[places[dim]]
        else:
            continue
        dim = instance or dim
        size = next((other.shape[0] for other in arrays.values() if other.dims == (dim,)), np.inf)
        require(
            ((places[dim] >= 0) & (places[dim] < size)).all(),
            f"{source} is damaged: {key} leaves some readings with no {dim}. Write it again.",
        )
    return places


def _fits(array: Array, places: Places) -> bool:
    """Scalars that are no coordinate, as a grid mapping is, and the counts of a ragged file are no columns."""
    if {"sample_dimension", "instance_dimension", "grid_mapping_name"} & set(array.attrs) or not all(array.shape):
        return False
    return all(dim in places or size == 1 for dim, size in zip(array.dims or (), array.shape, strict=True))


def _roles(columns: Arrays, vocabulary: Vocabulary) -> dict[str, str | None]:
    """Of several times or names of stations, the likeliest has the role, and the others have the empty one."""
    roles = {key: role_of_array(leaf(key), array) for key, array in columns.items()}

    def rank(key: str) -> tuple:
        attrs, name = columns[key].attrs, leaf(key).lower()
        feature = FEATURES[::-1].index(text(attrs, "cf_role")) if text(attrs, "cf_role") in FEATURES else -1
        return feature, "valid" in name, text(attrs, "standard_name") == "time", name == "time"

    for role in ("time", "station"):
        rivals = [key for key in roles if roles[key] == role]
        if role == "station" or any(columns[key].dated for key in rivals):
            roles |= {key: "" for key in rivals if key != max(rivals, key=rank)}
    lone = [key for key, role in roles.items() if role == "case" and math.prod(columns[key].shape) == 1]
    return roles | dict.fromkeys(lone, "")


def _column(values: np.ndarray, array: Array, places: Places, count: int) -> np.ndarray | pd.Categorical:
    """Times and other labels are made once for each distinct value."""
    index = tuple(places.get(dim, 0) for dim in array.dims or ())
    if array.real and not array.dated:
        return np.broadcast_to(np.asarray(values)[index], count)
    values = np.ravel(values)
    if array.real:
        codes, distinct = pd.factorize(pd.Series(values).convert_dtypes().mask(values == NOT_A_TIME))
        times = from_cf(distinct.to_numpy(), text(array.attrs, "units"), text(array.attrs, "calendar"))
        values = np.array([*to_labels(times), ""], object)[codes]
    return labels(values)[np.broadcast_to(np.arange(len(values)).reshape(array.shape)[index], count)]
