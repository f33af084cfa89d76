"""Which axis of an array is the case, which x and which y: from labels, `--dims`, coordinates, or the shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pgd.data.archives.arrays import Array
from pgd.data.archives.coordinates import Coordinate, axis_role
from pgd.domain.grid import MIN_NODES
from pgd.errors import PgdError, require

Roles = tuple[str, ...]
MAIN = ("case", "x", "y", "node")
ORDERS = {
    2: ["x y"],
    3: ["case x y", "x y case", "x y channel"],
    4: ["case channel x y", "case x y channel", "x y channel case"],
    5: ["case time x y channel", "case time channel x y", "case x y time channel"],
}
"""The stored orders that are tried for axes without labels, the likeliest first."""


@dataclass
class Axes:
    """`roles` has `x` and `y`, or `x` alone, or `node`; and else `case`, `time`, `z` or `channel`.

    Only `--dims` can give several axes the role `case`.
    """

    array: Array
    roles: Roles
    coordinates: dict[str, Coordinate]

    def size(self, role: str) -> int:
        return self.array.shape[self.roles.index(role)] if role in self.roles else 1

    @property
    def across(self) -> Roles:
        """The axes of space, but for the levels."""
        return tuple(role for role in MAIN[1:] if role in self.roles)

    def dim(self, axis: int) -> str:
        return self.array.dims[axis] if self.array.dims else self.roles[axis]

    @property
    def further(self) -> list[int]:
        """The axes along which a field may be chosen."""
        return [axis for axis, role in enumerate(self.roles) if role not in MAIN and self.array.shape[axis] > 1]

    def as_cases(self, axis: int | None = None) -> str:
        """The option that makes an axis hold more cases: by default that of times, or else the first further one."""
        axis = (self.roles.index("time") if "time" in self.roles else self.further[0]) if axis is None else axis
        return "--dims " + ",".join("case" if at == axis else role for at, role in enumerate(self.roles))

    def describe_further(self) -> str:
        words = {"time": "times", "z": "levels"}
        return " and ".join(
            f"{self.array.shape[axis]} {words.get(self.roles[axis], 'channels or times')}" for axis in self.further
        )


def parse_dims(dims: str | Sequence[str] | None) -> Roles | None:
    if not dims:
        return None
    names = dims.replace(",", " ").split() if isinstance(dims, str) else list(dims)
    roles = ["node" if name in ("node", "cell", "point") else axis_role(name) or "channel" for name in names]
    if "case" not in roles and "time" in roles:
        roles[roles.index("time")] = "case"
    require(
        roles.count("x") + roles.count("node") == 1 and roles.count("y") <= roles.count("x"),
        f"--dims {','.join(names)} must name x and y once each, as in case,x,y or x,y,time,case; or x or node alone.",
    )
    return tuple(roles)


def declared_roles(array: Array, coordinates: list[Coordinate], hints: dict[str, str]) -> list[str | None]:
    """What the file says of each labelled axis. `hints` are for those of which it says nothing."""
    return [
        next((one.role for one in coordinates if one.dim == dim and one.role), None) or axis_role(dim) or hints.get(dim)
        for dim in array.dims or ()
    ]


def find_axes(
    path: Path,
    key: str,
    array: Array,
    coordinates: list[Coordinate],
    dims: Roles | None,
    hints: dict[str, str],
    one_time: bool = False,
) -> Axes | None:
    """None for an array that lies on no grid. In a file of `one_time`, levels are not taken for cases."""
    declared = declared_roles(array, coordinates, hints)
    if "time" in declared:  # an ensemble of one has its times for cases
        lone = [size == 1 and dim != "case" for size, dim in zip(array.shape, array.dims or (), strict=True)]
        declared = [None if role == "case" and single else role for role, single in zip(declared, lone, strict=True)]
    if len(declared) == 2 and None in declared and {"case", "time"} & set(declared):  # a line, by any name
        other = declared.index(None)
        measured = any(one.dim == (array.dims or ())[other] and one.array.dtype.kind == "f" for one in coordinates)
        declared[other] = "x" if measured else None
    roles: Roles | None
    if dims and len(dims) == len(array.shape):
        for name, one, given in zip(array.dims or (), declared, dims, strict=False):
            require(
                one not in ("x", "y") or one == given,
                f"{path} labels the axis {name} as {one}, and --dims calls it {given}. Drop --dims.",
            )
        roles = dims
    else:
        roles = _by_labels(array.shape, declared, one_time) if any(declared) else _line_or_box(array.shape, coordinates)
        roles = roles or _by_sizes(path, key, array.shape, coordinates, declared)
    return with_coordinates(array, roles, coordinates) if roles else None


def with_coordinates(array: Array, roles: Roles, coordinates: list[Coordinate]) -> Axes:
    by_role = {}
    for axis, role in enumerate(roles):
        fitting = [one for one in coordinates if one.size == array.shape[axis]]
        wanted = ("case", "time") if role == "case" else (role,)
        matches = [one for one in fitting if array.dims and one.dim == array.dims[axis]]
        matches += [one for one in fitting if one.role in wanted and not (one.dim and array.dims)]
        if role in ("x", "y") and len(matches) > 1 and matches[0].counts:
            matches = [one for one in matches if one.role == role and not one.counts] or matches
        taken = role == "case" and "time" in roles and matches and matches[0].role == "time"
        if matches and role in ("case", "x", "y", "z") and not taken:
            by_role[role] = matches[0]
    return Axes(array, roles, by_role)


def _line_or_box(shape: tuple[int, ...], coordinates: list[Coordinate]) -> Roles | None:
    """Bare axes beside a vector x alone, or beside x, y and z."""
    sizes = {one.role: one.size for one in coordinates if one.role in ("x", "y", "z") and one.size > 1}
    orders = {1: ["case x", "x case"], 3: ["case x y z", "case z y x", "x y z case", "case z x y", "x y z", "z y x"]}
    for order in map(str.split, orders.get(len(sizes), [])):
        if len(order) == len(shape) and sizes.items() <= dict(zip(order, shape, strict=True)).items():
            return tuple(order)
    return None


def _by_labels(shape: tuple[int, ...], declared: list[str | None], one_time: bool) -> Roles | None:
    roles = [one or "channel" for one in declared]

    def take(role: str, *kinds: str, least: int = 2) -> None:
        free = [axis for kind in kinds for axis, one in enumerate(roles) if one == kind and shape[axis] >= least]
        if role not in roles and free:
            roles[free[0]] = role

    take("case", "time", least=1)
    if len(shape) > 2:
        take("case", "channel", *([] if one_time else ["z"]))
    if not {"x", "y"} <= set(roles):
        long = [axis for axis, role in enumerate(roles) if role != "case" and shape[axis] > 1]
        if len(long) == 1 and "case" in roles and roles[long[0]] in ("x", "y", "z"):
            roles = [role if role == "case" else "channel" for role in roles]
            return tuple("x" if axis in long else role for axis, role in enumerate(roles))
        if len(long) != 2:
            return None
        take("x", "channel", "z", "time")
        take("y", "channel", "z", "time")
    return tuple(role if role not in roles[:axis] else "channel" for axis, role in enumerate(roles))


def _by_sizes(
    path: Path, key: str, shape: tuple[int, ...], coordinates: list[Coordinate], declared: list[str | None]
) -> Roles | None:
    usual = [tuple(order.split()) for order in ORDERS.get(len(shape), [])]
    swapped = [tuple({"x": "y", "y": "x"}.get(role, role) for role in order) for order in usual]
    orders = [
        order
        for order in usual + swapped
        if all(one not in MAIN or one == role for one, role in zip(declared, order, strict=False))
    ]
    x, y = (next((one for one in coordinates if one.role == role and one.size > 1), None) for role in "xy")
    told = [order for order in orders if x and y and _agrees(order, shape, x, y)]
    if told and x and y and x.geographic and not x.is_mesh and x.size == y.size:
        raise PgdError(
            f"Nothing in {path} tells which axis of {key} {shape} is the latitude. Pass --dims, as in case,y,x."
        )
    orders = told or orders
    orders = [order for order in orders if min(shape[order.index(role)] for role in "xy") >= MIN_NODES] or orders
    if len(shape) == 3 and not told and orders[:1] == usual[1:2]:
        return usual[2]  # a last axis too short for a grid holds the channels of one case
    if len(shape) == 4 and not told and not any(declared) and shape[2] < MIN_NODES <= shape[3]:
        require(
            path.suffix.lower() == ".mat" or shape[0] == shape[1] >= MIN_NODES,  # stacks of images, as MATLAB has them
            f"Cannot tell which axis of {key} {shape} in {path} holds the cases. "
            "Pass --dims case,case,channel,x for runs on a line, or --dims x,y,channel,case.",
        )
    times = {one.size for one in coordinates if one.role == "time"}
    if len(shape) == 4 and orders[:2] == usual[:2]:
        orders = [usual[_channels_last(path, key, shape, times)]]
    if not orders or (any(declared) and len(shape) == 2):
        return None
    timed = len(shape) == 4 and shape[orders[0].index("channel")] in times
    return tuple("time" if timed and role == "channel" else role for role in orders[0])


def _agrees(order: Roles, shape: tuple[int, ...], x: Coordinate, y: Coordinate) -> bool:
    crossed = x.is_mesh and y.is_mesh and x.axis != y.axis  # vectors that are saved for each run tell no order
    meshes_agree = not crossed or (x.axis < y.axis) == (order.index("x") < order.index("y"))
    return meshes_agree and all(
        shape[order.index(role)] == one.size and (one.array.shape != shape or order.index(role) == one.axis)
        for role, one in (("x", x), ("y", y))
    )


def _channels_last(path: Path, key: str, shape: tuple[int, ...], times: set[int]) -> bool:
    """Of `(case, channel, x, y)` and `(case, x, y, channel)`."""
    _, first, middle, last = shape
    if first == last:
        raise PgdError(
            f"Cannot tell which axis of {key} {shape} in {path} holds the channels. "
            "Pass --dims case,channel,x,y or --dims case,x,y,channel; or --dims case,case,x,y for runs by times."
        )
    if (first in times) != (last in times):
        return last in times
    return middle == first if middle in (first, last) else last < first
