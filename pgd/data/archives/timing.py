"""The axes along which cases run, such as a forecast's start, step and member, and the cases' times and names."""

import math
import re
from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np

from pgd.data.archives.arrays import Array, Arrays, Index, leaf
from pgd.data.archives.axes import Axes
from pgd.data.archives.conventions import CLOCK_SET, text
from pgd.data.archives.coordinates import as_written, axis_role, position_role
from pgd.data.archives.source import Source
from pgd.data.units import conversion
from pgd.domain.times import Time, as_time, calendar_of, from_cf, from_days, to_days, to_labels
from pgd.errors import PgdError

KINDS = {
    "step": r"(fc_?|forecast_)?(steps?|lead.*|horizon)|forecast_(period|hour|time)|fhour|prediction_timedelta",
    "member": r"(perturbation_?)?number|n?_?ens(emble)?s?(_?mem(ber)?s?)?|mem(ber)?s?(_id)?|reali[sz]ations?|runs?",
    "version": r"expver|(exp(eriment)?_?)?version",
}


def kind_of(dim: str, arrays: Arrays) -> str:
    """`step`, `member` or `version`, by the axis's name or its standard name; else empty.

    In a file with dates, any other axis that is measured in units of time holds steps.
    """
    along = {leaf(key): array for key, array in arrays.items() if array.dims == (dim,)}
    if dim in along and along[dim].dated:
        return ""
    names = [dim.lower(), *(text(array.attrs, "standard_name") for array in along.values())]
    among_dates = dim in along and axis_role(dim) != "time" and any(array.dated for array in arrays.values())
    if among_dates and conversion(text(along[dim].attrs, "units"), "s"):
        names.append("step")
    return next((kind for kind, pattern in KINDS.items() if any(re.fullmatch(pattern, name) for name in names)), "")


def holds_cases(axes: Axes, axis: int, arrays: Arrays) -> bool:
    """Whether a further axis only has more cases. The times of a simulated trajectory are not such."""
    if not axes.array.dims or "case" not in axes.roles:
        return False
    dim, first = axes.dim(axis), axes.dim(axes.roles.index("case"))
    timed = axis_role(first) == "time" or any(array.dated and array.dims == (first,) for array in arrays.values())
    return (
        kind_of(dim, arrays) == "member"
        or (kind_of(dim, arrays) == "step" and (timed or kind_of(first, arrays) == "member"))
        or (axes.roles[axis] == "time" and kind_of(first, arrays) in ("step", "member"))
        or any(array.dated and {dim, first} <= set(array.dims or ()) for array in _clocks(arrays).values())
    )


def in_order(axes: Axes, along: list[int], arrays: Arrays) -> list[int]:
    """Start, step, member: cases that lie close in time then lie close in the dataset."""
    dated = {array.dims for array in _clocks(arrays).values() if array.dated}
    return sorted(along, key=lambda axis: ((axes.dim(axis),) not in dated, kind_of(axes.dim(axis), arrays) == "member"))


def has_one_time(arrays: Arrays) -> bool:
    return any(math.prod(array.shape) == 1 for array in _clocks(arrays).values())


def name_cases(source: Source, axes: Axes, index: Index, along: list[int], arrays: Arrays) -> Array | None:
    """Sets the source's times and labels, and returns the array that gave the times."""
    coordinate, clock, own = axes.coordinates.get("case"), None, axes.array.attrs.get(CLOCK_SET)
    arrays = {key: array for key, array in arrays.items() if array.attrs.get(CLOCK_SET, own) == own}
    if axes.array.dims:
        clock, source.times = _labelled_times(axes, index, along, arrays)
    if clock is None and coordinate and coordinate.role == "time" and len(along) == 1:
        clock, source.times = coordinate.array, _times(coordinate.values(), coordinate.array)
    elif not axes.array.dims and not along and "time" in arrays and math.prod(arrays["time"].shape) == 1:
        clock, source.times = arrays["time"], _times(arrays["time"].values().ravel(), arrays["time"])
    if source.times is None:
        source.labels = _names(coordinate.values()) if coordinate and len(along) == 1 else None
        return None
    repeat = len(set(source.times)) < source.cases
    told = [axis for axis in along if kind_of(axes.dim(axis), arrays)] or along[1:]
    if repeat and told:
        parts = [_tags(axes, index, along, axis, arrays) for axis in told]
        source.tags = ["".join(tags) for tags in zip(*parts, strict=True)]
    endings = source.tags or [""] * source.cases
    source.labels = [label + ending for label, ending in zip(to_labels(source.times), endings, strict=True)]
    return clock


def _labelled_times(
    axes: Axes, index: Index, along: list[int], arrays: Arrays
) -> tuple[Array | None, list[Time] | None]:
    """The time at which the field is valid: as stated, or else a forecast's start plus its step."""
    dims = {axes.dim(axis) for axis in range(len(index)) if axis in along or not isinstance(index[axis], slice)}
    needed = {axes.dim(axis) for axis in along if axes.array.shape[axis] > 1 and not kind_of(axes.dim(axis), arrays)}
    clocks = {key: array for key, array in _clocks(arrays).items() if _long(array) <= dims}
    fitting = {key: array for key, array in clocks.items() if not needed or needed & _long(array)}
    if not fitting:
        return None, None

    def merit(key: str) -> tuple[Any, ...]:
        array, name = fitting[key], text(fitting[key].attrs, "standard_name")
        start = name == "forecast_reference_time" or bool(re.search("ref|init", leaf(key)))
        spanned, is_axis = len(set(array.dims or ()) & dims), array.dims == (leaf(key),)
        return array.dated, spanned, not start, "valid" in key, is_axis, name == "time"

    key = max(fitting, key=merit)
    clock = fitting[key]
    times = _times(_at_cases(clock, axes, index, along), clock)
    for name, step in arrays.items():
        lead = kind_of(leaf(name), arrays) == "step" or text(step.attrs, "standard_name") == "forecast_period"
        unspent = set(step.dims or ()) - set(clock.dims or ()) or not merit(key)[2]
        if times and clock.dated and lead and unspent and step.real and set(step.dims or ()) <= dims:
            with suppress(PgdError):  # of a step that has no unit of time
                unit = text(step.attrs, "units") or ("hours" if "hour" in name else "")
                units = f"{unit} since 2000-01-01"
                zero, *ends = to_days(from_cf(np.append(0, _at_cases(step, axes, index, along)), units))
                return clock, from_days(to_days(times) + ends - zero, calendar_of(times[0]))
    return clock, times


def _clocks(arrays: Arrays) -> Arrays:
    """The labelled arrays that hold times. A `T` that is no axis is a temperature."""

    def is_clock(key: str, array: Array) -> bool:
        named = position_role(key, array) == "time" and not kind_of(leaf(key), {})
        return array.dated or (named and (leaf(key) != "T" or array.dims == ("T",)))

    return {key: array for key, array in arrays.items() if array.dims is not None and is_clock(key, array)}


def _long(array: Array) -> set[str]:
    return {dim for dim, size in zip(array.dims or (), array.shape, strict=True) if size > 1}


def _at_cases(array: Array, axes: Axes, index: Index, along: list[int]) -> np.ndarray:
    """Its value for each case."""
    shape = [axes.array.shape[axis] for axis in along]
    at: dict[str, Any] = dict(zip(axes.array.dims or (), index, strict=True))
    at |= zip(map(axes.dim, along), np.indices(shape), strict=True)
    plain = array.dtype.kind in "iu" and not {"scale_factor", "add_offset"} & set(array.attrs)  # keeps all 64 bits
    values = np.asarray(array.read((slice(None),) * len(array.shape))) if plain else array.values()
    return np.broadcast_to(values[tuple(at.get(dim, 0) for dim in array.dims or ())], shape).ravel()


def _times(values: np.ndarray, clock: Array) -> list[Time] | None:
    """None for text that is no date. Numbers that no calendar can read stay numbers."""
    if values.dtype.kind not in "iuf":
        with suppress(PgdError):
            return [as_time(name.replace("_", "T")) for name in _names(values)]
        return None
    if not np.isfinite(values).all():
        return None
    units = text(clock.attrs, "units")
    if clock.dated:
        with suppress(PgdError):
            numbers = values.astype(float) if values.dtype.kind == "f" else values
            dates = from_cf(numbers, units, text(clock.attrs, "calendar"))
            return dates if "sec" in units or values.dtype.kind != "f" else [_to_the_second(date) for date in dates]
    return as_written(values).tolist()


def _to_the_second(date: Any) -> Time:
    """Fractions of a day seldom come out whole."""
    return (date + timedelta(seconds=0.5)).replace(microsecond=0) if date.microsecond else date


def _tags(axes: Axes, index: Index, along: list[int], axis: int, arrays: Arrays) -> list[str]:
    dim = axes.dim(axis)
    named = (array for key, array in arrays.items() if leaf(key) == dim and array.dims == (dim,))
    values = _at_cases(next(named, Array.of(np.arange(axes.array.shape[axis]), (dim,))), axes, index, along)
    return [f" {dim} {name}" for name in _names(values)]


def _names(values: np.ndarray) -> list[str]:
    return [f"{value:.10g}" if isinstance(value, float) else text({"": value}, "") for value in values.tolist()]
