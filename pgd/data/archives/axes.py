"""Which axis of an array is the case, which x and which y: from labels, `--dims`, coordinates, or the shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pgd.data.archives.arrays import Array
from pgd.data.archives.coordinates import Coordinate
from pgd.data.tables.headings import role_of
from pgd.domain.grid import MIN_NODES
from pgd.errors import PgdError, require

Roles = tuple[str, ...]
MAIN = ("case", "x", "y")
ORDERS = {
    2: ["x y"],
    3: ["case x y", "x y case", "x y channel"],
    4: ["case channel x y", "case x y channel", "x y channel case"],
    5: ["case time x y channel", "case time channel x y", "case x y time channel"],
}
"""The stored orders that are tried for axes without labels, the likeliest first."""


@dataclass
class Axes:
    """`roles` has `x`, `y`, at most one `case`, and `time`, `z` or `channel` for any other axis."""

    array: Array
    roles: Roles
    coordinates: dict[str, Coordinate]

    def size(self, role: str) -> int:
        return self.array.shape[self.roles.index(role)] if role in self.roles else 1

    @property
    def further(self) -> list[int]:
        """The axes along which a field has to be chosen."""
        return [axis for axis, role in enumerate(self.roles) if role not in MAIN and self.array.shape[axis] > 1]

    def describe_further(self) -> str:
        words = {"time": "times", "z": "levels"}
        return " and ".join(
            f"{self.array.shape[axis]} {words.get(self.roles[axis], 'channels or times')}" for axis in self.further
        )

    def describe(self) -> str:
        names = self.array.dims or self.roles
        parts = (
            name if role == name or role not in MAIN else f"{name} as {role}"
            for name, role in zip(names, self.roles, strict=True)
        )
        return f"axes ({', '.join(parts)})"


def parse_dims(dims: str | Sequence[str] | None) -> Roles | None:
    if not dims:
        return None
    names = dims.replace(",", " ").split() if isinstance(dims, str) else list(dims)
    roles = [role_of(name) or "channel" for name in names]
    if "case" not in roles and "time" in roles:
        roles[roles.index("time")] = "case"
    require(
        roles.count("x") == roles.count("y") == 1 >= roles.count("case"),
        f"--dims {','.join(names)} must name x and y once each, as in case,x,y or x,y,time,case.",
    )
    return tuple(roles)


def find_axes(path: Path, key: str, array: Array, coordinates: list[Coordinate], dims: Roles | None) -> Axes | None:
    """None for an array that lies on no grid."""
    declared = [
        next((own.role for own in coordinates if own.dim == dim and own.role), None) or role_of(dim)
        for dim in array.dims or ()
    ]
    if "time" in declared:  # an ensemble of one has its times for cases
        lone = [size == 1 and dim != "case" for size, dim in zip(array.shape, array.dims or (), strict=True)]
        declared = [None if role == "case" and single else role for role, single in zip(declared, lone, strict=True)]
    roles: Roles | None
    if dims and len(dims) == len(array.shape):
        for name, own, given in zip(array.dims or (), declared, dims, strict=False):
            require(
                own not in ("x", "y") or own == given,
                f"{path} labels the axis {name} as {own}, and --dims calls it {given}. Drop --dims.",
            )
        roles = dims
    else:
        roles = _by_labels(array.shape, declared) if any(declared) else None
        roles = roles or _by_sizes(path, key, array.shape, coordinates, declared)
    if roles is None:
        return None
    found = {}
    for axis, role in enumerate(roles):
        fitting = [own for own in coordinates if own.size == array.shape[axis]]
        wanted = ("case", "time") if role == "case" else (role,)
        matches = [own for own in fitting if array.dims and own.dim == array.dims[axis]]
        matches += [own for own in fitting if own.role in wanted and not (own.dim and array.dims)]
        if matches and role in MAIN and not (role == "case" and "time" in roles and matches[0].role == "time"):
            found[role] = matches[0]
    return Axes(array, roles, found)


def _by_labels(shape: tuple[int, ...], declared: list[str | None]) -> Roles | None:
    roles = [own or "channel" for own in declared]

    def take(role: str, *kinds: str, least: int = 2) -> None:
        free = [axis for kind in kinds for axis, own in enumerate(roles) if own == kind and shape[axis] >= least]
        if role not in roles and free:
            roles[free[0]] = role

    take("case", "time", least=1)
    if len(shape) > 2:
        take("case", "channel", "z")
    if not {"x", "y"} <= set(roles):
        if sum(role != "case" and size > 1 for role, size in zip(roles, shape, strict=True)) != 2:
            return None
        take("x", "channel", "z", "time")
        take("y", "channel", "z", "time")
    first = [role if role not in roles[:axis] else "channel" for axis, role in enumerate(roles)]
    return tuple(first)


def _by_sizes(
    path: Path, key: str, shape: tuple[int, ...], coordinates: list[Coordinate], declared: list[str | None]
) -> Roles | None:
    usual = [tuple(order.split()) for order in ORDERS.get(len(shape), [])]
    swapped = [tuple({"x": "y", "y": "x"}.get(role, role) for role in order) for order in usual]
    orders = [
        order
        for order in usual + swapped
        if all(own not in MAIN or own == role for own, role in zip(declared, order, strict=False))
    ]
    x, y = (next((own for own in coordinates if own.role == role and own.size > 1), None) for role in "xy")
    told = [order for order in orders if x and y and _agrees(order, shape, x, y)]
    if told and x and x.geographic and not x.is_mesh:
        require(
            x.size != y.size,  # type: ignore[union-attr]
            f"Nothing in {path} tells which axis of {key} {shape} is the latitude. Pass --dims, as in case,y,x.",
        )
    orders = told or orders
    orders = [order for order in orders if min(shape[order.index(role)] for role in "xy") >= MIN_NODES] or orders
    if len(shape) == 3 and not told and orders[:1] == usual[1:2]:
        return usual[2]  # a last axis too short for a grid holds the channels of one case
    times = {own.size for own in coordinates if own.role == "time"}
    if len(shape) == 4 and orders[:2] == usual[:2]:
        orders = [usual[_channels_last(path, key, shape, times)]]
    if not orders or (any(declared) and len(shape) == 2):
        return None
    timed = len(shape) == 4 and shape[orders[0].index("channel")] in times
    return tuple("time" if timed and role == "channel" else role for role in orders[0])


def _agrees(order: Roles, shape: tuple[int, ...], x: Coordinate, y: Coordinate) -> bool:
    meshes_agree = not (x.is_mesh and y.is_mesh) or (x.axis < y.axis) == (order.index("x") < order.index("y"))
    return meshes_agree and all(
        shape[order.index(role)] == own.size and (own.array.shape != shape or order.index(role) == own.axis)
        for role, own in (("x", x), ("y", y))
    )


def _channels_last(path: Path, key: str, shape: tuple[int, ...], times: set[int]) -> bool:
    """Of `(case, channel, x, y)` and `(case, x, y, channel)`."""
    _, first, middle, last = shape
    if first == last:
        raise PgdError(
            f"Cannot tell which axis of {key} {shape} in {path} holds the channels. "
            "Pass --dims case,channel,x,y or --dims case,x,y,channel."
        )
    if (first in times) != (last in times):
        return last in times
    return middle == first if middle in (first, last) else last < first
