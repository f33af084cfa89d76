"""The domain that a field's axes and coordinates make."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pgd.data.archives.arrays import Arrays, leaf, named_by
from pgd.data.archives.axes import Axes, Roles
from pgd.data.archives.conventions import in_degrees, text
from pgd.data.archives.coordinates import Coordinate, as_written
from pgd.data.archives.curved import Positions
from pgd.data.archives.grid_mapping import find_mapping, read_mapping
from pgd.domain import Curvilinear, Domain, Grid, Layered, ProjectedGrid, Projection, Rectilinear
from pgd.domain.base import ON_THE_GLOBE, check_size
from pgd.domain.grid import MIN_NODES
from pgd.errors import require

EVEN = 0.05  # in spacings, how far an even axis may be off its line, as Gaussian latitudes are
AGREEMENT = 0.25  # in spacings, how far a map may be off its stated positions: trades rounding against a wrong map


@dataclass
class Space:
    """The domain's axes are the stored ones of these `roles`. `places` says where on each a stored index belongs.

    `keys` are the file's arrays that describe it.
    """

    domain: Domain
    roles: Roles
    places: list[np.ndarray]
    keys: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def with_levels(self, path: Path, axes: Axes) -> "Space":
        coordinate = _usable(axes.coordinates.get("z"))
        name = leaf(coordinate.key) if coordinate else axes.dim(axes.roles.index("z"))
        counted = np.arange(axes.size("z")) if axes.array.dims else np.linspace(0, 1, axes.size("z"))
        levels, places = _rising(path, name, as_written(coordinate.values()) if coordinate else counted)
        domain = Layered(self.domain, levels, name, coordinate.unit if coordinate else "")
        return replace(self, domain=domain, roles=(*self.roles, "z"), places=[*self.places, places])


def grid_of(path: Path, axes: Axes, arrays: Arrays, positions: list[Positions]) -> Space:
    """By the axes' coordinates where those are all there is, or a grid mapping ties them to the globe."""
    check_size(tuple(axes.size(role) for role in axes.across))
    known = [_usable(axes.coordinates.get(role)) for role in axes.across]
    if len(known) == 1:
        return _by_axes(path, axes, known)
    listed = named_by(axes.array, "coordinates", arrays)
    stated = sorted(positions, key=lambda pair: (not pair.geographic, pair.keys[0] not in listed))
    pair, points = next(((pair, on) for pair in stated if (on := pair.on(path, axes)) is not None), (None, None))
    mapping = find_mapping(axes.array, arrays)
    system = read_mapping(arrays[mapping], known[0].unit if known[0] else "") if mapping else None
    keys = [*(pair.keys if pair else ()), *([mapping] if mapping else [])]
    space = _by_axes(path, axes, known, system if all(known) else None)
    if mapping and system is None and pair is None and not space.domain.spherical:
        space.warnings.append(f"{path}: the grid mapping {mapping} cannot be read, so give readings by x and y.")
    if pair is None or points is None or pair.keys == tuple(one and one.key for one in known):
        return replace(space, keys=keys)
    rising = np.ix_(*(np.argsort(places)[:n] for places, n in zip(space.places, space.domain.shape, strict=True)))
    if _agrees(space.domain, points[rising], pair.geographic):
        return replace(space, keys=keys)
    domain = Curvilinear(
        points,
        names=("longitude", "latitude") if pair.geographic else tuple(map(leaf, pair.keys)),
        units=ON_THE_GLOBE if pair.geographic else tuple(text(arrays[key].attrs, "units") for key in pair.keys),
        projection=system if isinstance(system, Projection) and not pair.geographic else None,
    )
    return replace(_with_own_axes(path, domain, known), keys=keys)


def _with_own_axes(path: Path, domain: Curvilinear, known: list[Coordinate | None]) -> Space:
    """One of the positions is no such axis, though it may look like one on a sheared grid."""
    vectors = [one for one in known if one and not one.is_mesh]
    if len(vectors) < 2:
        return Space(domain, ("x", "y"), [np.arange(n) for n in domain.shape])
    (x, across), (y, along) = (_rising(path, leaf(one.key), as_written(one.values())) for one in vectors)
    points, names = domain.points[np.ix_(across.argsort(), along.argsort())], tuple(leaf(one.key) for one in vectors)
    return Space(replace(domain, points=points, x=x, y=y, axis_names=names), ("x", "y"), [across, along])


def _agrees(domain: Domain, points: np.ndarray, geographic: bool) -> bool:
    """Whether the nodes lie where the stated positions say."""
    if geographic and not (domain.spherical or domain.projection):
        return False
    located = domain.locate(points.reshape(-1, 2), "lonlat" if geographic else None).points
    nodes = domain.positions().numpy()
    return bool((np.abs(located - nodes) <= AGREEMENT * np.ptp(nodes, axis=0) / domain.shape).all())


def _by_axes(path: Path, axes: Axes, known: list[Coordinate | None], system: Projection | bool | None = None) -> Space:
    """An axis without coordinates spans 0 to 1."""
    shape = tuple(axes.size(role) for role in axes.across)
    values = [as_written(one.values()) if one else np.linspace(0, 1, n) for one, n in zip(known, shape, strict=True)]
    names = tuple(leaf(one.key).removesuffix("-coordinate") if one else "xy"[axis] for axis, one in enumerate(known))
    units = tuple(one.unit if one and not in_degrees(one.array.attrs) else "" for one in known)
    named = len(known) == 2 and all(one and one.geographic for one in known) and not (system and names[0] == "rlon")
    degrees = system is True and units[0].lower()[:3] in ("", "deg") and not all(one and one.counts for one in known)
    globe = (named or degrees) and np.abs(values[1]).max() <= 90.001
    projection = system if isinstance(system, Projection) and not globe else None
    period, warnings = None, []
    if globe:
        names, units = ("longitude", "latitude"), ON_THE_GLOBE
    if globe or (projection and units[0].startswith("deg")):
        values[0] = values[0] if _even(np.sort(values[0])) else np.unwrap(values[0], period=360)
    lines, places = map(list, zip(*(_rising(path, *axis) for axis in zip(names, values, strict=True)), strict=True))
    if globe:
        step = np.diff(lines[0]).max()
        count = int((lines[0] < lines[0][0] + 360 - EVEN * step).sum())
        if count < shape[0]:
            warnings.append(f"{path}: longitudes from {lines[0][count]:g} on repeat the first ones, and are read once.")
            lines[0], places[0] = lines[0][:count], places[0] % count
        period = 360.0 if lines[0][0] + 360 - lines[0][-1] < (1 + EVEN) * step else None
    ends = [np.append(lines[0], lines[0][0] + period) if period else lines[0], *lines[1:]]
    domain: Domain
    if len(lines) == 2 and all(map(_even, ends)) and (min(shape) >= MIN_NODES or not all(known)):
        size, origin = (period or np.ptp(lines[0]), np.ptp(lines[1])), (lines[0][0], lines[1][0])
        grid = Grid((len(lines[0]), shape[1]), size, (bool(period), False), origin, names, units)  # type: ignore[arg-type]
        domain = ProjectedGrid(**vars(grid), projection=projection) if projection else grid
    else:
        domain = Rectilinear(lines[0], lines[1] if lines[1:] else None, period, names, units, projection)
    return Space(domain, axes.across, places, warnings=warnings)


def _usable(coordinate: Coordinate | None) -> Coordinate | None:
    return coordinate if coordinate and coordinate.array.real and np.ptp(coordinate.values()) != 0 else None


def _rising(path: Path, name: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values in order, and the place of each among them."""
    line, places = np.unique(values, return_inverse=True)
    require(
        len(line) == len(values) and np.isfinite(line).all(),
        f"The axis {name} of {path} has a value twice, or a missing one. Correct its coordinates.",
    )
    return line, places


def _even(values: np.ndarray) -> bool:
    line = np.linspace(values[0], values[-1], len(values))
    return np.allclose(values, line, 0, EVEN * np.ptp(line) / max(len(line) - 1, 1))
