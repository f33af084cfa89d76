"""A file's own dimensions and coordinates, on which results are written back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pgd.domain.base import Domain
from pgd.domain.curvilinear import Curvilinear
from pgd.domain.grid import Grid
from pgd.domain.layered import Layered
from pgd.domain.mesh import Mesh
from pgd.domain.rectilinear import Rectilinear

if TYPE_CHECKING:
    import xarray


class Variable(NamedTuple):
    dims: list[str]
    values: np.ndarray
    attrs: dict[str, Any]


@dataclass
class FileLayout:
    """The domain's axes are the file's `domain_dims`, and one case of a field has the `dims`, in the file's order.

    Index `i` on a dimension holds the domain's node `places[dim][i]`, or node `i` if the dimension is not there.
    `variables` are the coordinates, their bounds, the grid mapping and the mesh. `fields` has each field's attributes,
    and `shared` those of any field. `time` has the units and the calendar of the dimension `time_dim`.
    """

    domain_dims: list[str]
    dims: list[str]
    places: dict[str, np.ndarray] = field(default_factory=dict)
    variables: dict[str, Variable] = field(default_factory=dict)
    fields: dict[str, dict[str, Any]] = field(default_factory=dict)
    shared: dict[str, Any] = field(default_factory=dict)
    time: dict[str, str] = field(default_factory=dict)
    time_dim: str = "time"

    @staticmethod
    def of(domain: Domain) -> "FileLayout":
        """For data that came with no dimensions of its own. A mesh gets a UGRID topology."""
        base = domain.base if isinstance(domain, Layered) else domain
        layout = _on_axes(base) if isinstance(base, Grid | Rectilinear) else _on_nodes(base)
        if isinstance(domain, Layered):
            layout.variables[domain.name] = Variable([domain.name], domain.levels, _attrs(domain, 2))
            layout.domain_dims, layout.dims = [*layout.domain_dims, domain.name], [*layout.dims, domain.name]
        if domain.projection:
            import pyproj

            mapping = plain(pyproj.CRS(domain.projection.wkt).to_cf())
            layout.variables["crs"] = Variable([], np.zeros((), np.int32), mapping)
            layout.shared["grid_mapping"] = "crs"
        return layout

    def stored_as(self, places: Sequence[np.ndarray], order: Sequence[int]) -> None:
        """Turns the layout of a bare domain into that of a file with these `places` on each axis, in this `order`."""
        self.places = reordered(self.domain_dims, places)
        self.dims = [self.domain_dims[axis] for axis in order]
        for name, one in self.variables.items():
            self.variables[name] = one._replace(values=self._placed(one.values, one.dims))

    def variable(self, values: np.ndarray, field: str = "", leading: Sequence[str] = ()) -> "xarray.Variable":
        """`values (*leading, *domain.shape)` on the file's dimensions, with the attributes of that `field`."""
        import xarray

        dims = [*leading, *self.domain_dims]
        placed = xarray.Variable(dims, self._placed(np.asarray(values), dims), self.shared | self.fields.get(field, {}))
        if "grid_mapping" in self.shared:
            placed.attrs["grid_mapping"] = self.shared["grid_mapping"]
        return placed.set_dims([*leading, *self.dims])

    def dataset(
        self, fields: Mapping[str, np.ndarray] | None = None, times: Sequence[Any] | None = None
    ) -> "xarray.Dataset":
        """The file's coordinates with these `fields (case, *domain.shape)`, along `time_dim` or else along `case`."""
        import xarray

        described = {name: xarray.Variable(*one) for name, one in self.variables.items()}
        on_dims = {name: one for name, one in self.variables.items() if one.dims and set(one.dims) <= set(self.dims)}
        placing = [name for name, one in on_dims.items() if "cf_role" not in one.attrs]
        for one in described.values():
            one.encoding["_FillValue"] = None
            if "_FillValue" in one.attrs:
                one.attrs["_FillValue"] = one.dtype.type(one.attrs["_FillValue"])
                del one.encoding["_FillValue"]
        dataset = xarray.Dataset(described).set_coords(placing)
        if times is not None:
            dataset = dataset.assign_coords({self.time_dim: self._time_coordinate(times)})
        leading = ["case" if times is None else self.time_dim]
        return dataset.assign({name: self.variable(values, name, leading) for name, values in (fields or {}).items()})

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """A description for JSON, and arrays by name."""
        description = {key: value for key, value in vars(self).items() if key != "places"}
        variables = {name: {"dims": one.dims, "attrs": one.attrs} for name, one in self.variables.items()}
        arrays = {f"places.{dim}": places for dim, places in self.places.items()}
        arrays |= {f"variables.{name}": one.values for name, one in self.variables.items()}
        native = {key: np.array(array, array.dtype.newbyteorder("="), order="C") for key, array in arrays.items()}
        return description | {"variables": variables}, native

    @staticmethod
    def unpack(description: Mapping[str, Any], arrays: Mapping[str, Any]) -> "FileLayout":
        keys = {dim: f"places.{dim}" for dim in description["domain_dims"]}
        places = {dim: np.asarray(arrays[key]) for dim, key in keys.items() if key in arrays}
        variables = {
            name: Variable(values=np.asarray(arrays[f"variables.{name}"]), **one)
            for name, one in description["variables"].items()
        }
        return FileLayout(**{**description, "places": places, "variables": variables})

    def _placed(self, values: np.ndarray, dims: Sequence[str]) -> np.ndarray:
        for axis, dim in enumerate(dims):
            values = values.take(self.places[dim], axis) if dim in self.places else values
        return values

    def _time_coordinate(self, times: Sequence[Any]) -> "xarray.Variable":
        """As xarray would give it on opening a file, and to be written in the file's units if it is whole in them."""
        import cftime
        import xarray

        units = self.time.get("units", "")
        if not len(times) or not isinstance(times[0], cftime.datetime):
            attrs = {"units": units} if units and " since " not in units else {}
            return xarray.Variable(self.time_dim, np.array(times, float), attrs)
        calendar = times[0].calendar
        usual = calendar in ("standard", "proleptic_gregorian") and all(1678 < time.year < 2262 for time in times)
        values = np.array([time.isoformat() for time in times], "datetime64[ns]") if usual else np.array(times)
        encoding: dict[str, Any] = {"calendar": self.time.get("calendar", calendar), "_FillValue": None}
        if " since " in units and not units.startswith(("month", "year")):
            whole = (cftime.date2num(times, units, calendar) % 1 == 0).all() if not units.startswith("nano") else True
            encoding |= {"units": units} if whole else {}
        return xarray.Variable(self.time_dim, values, {"standard_name": "time"}, encoding)


def reordered(dims: Sequence[str], places: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """The `places` of those dimensions that a file does not store in rising order."""
    return {dim: on for dim, on in zip(dims, places, strict=True) if (np.diff(on) != 1).any()}


def plain(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Attributes as JSON holds them."""

    def value_of(value: Any) -> Any:
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        return np.squeeze(value).tolist() if isinstance(value, np.ndarray | np.generic) else value

    values = {str(key): value_of(value) for key, value in attrs.items()}
    return {
        key: value
        for key, value in values.items()
        if isinstance(value, str) or (np.asarray(value).dtype.kind in "iuf" and np.isfinite(value).all())
    }


def _attrs(domain: Domain, axis: int) -> dict[str, Any]:
    attrs = {"units": domain.units[axis]} if domain.units[axis] else {}
    return attrs | ({"standard_name": ("longitude", "latitude")[axis]} if domain.spherical and axis < 2 else {})


def _on_axes(domain: Grid | Rectilinear) -> FileLayout:
    lines = (
        [domain.axis(i).numpy() for i in (0, 1)] if isinstance(domain, Grid) else [one.values for one in domain.axes]
    )
    names = ["t" if name == "time" else name for name in domain.names]  # the cases may have a time too
    variables = {name: Variable([name], lines[i], _attrs(domain, i)) for i, name in enumerate(names)}
    return FileLayout(names, names, variables=variables)


def _on_nodes(domain: Domain) -> FileLayout:
    dims = ["i", "j"] if isinstance(domain, Curvilinear) else ["cell" if getattr(domain, "on_cells", False) else "node"]
    positions = domain.positions().numpy().reshape(*domain.shape, -1)
    variables = {name: Variable(dims, positions[..., i], _attrs(domain, i)) for i, name in enumerate(domain.names)}
    layout = FileLayout(dims, dims, variables=variables)
    if isinstance(domain, Mesh):
        kind = "volume" if domain.solid else "face"
        corners = [f"node_{name}" if domain.on_cells else name for name in domain.names]
        for i, name in enumerate(corners):
            variables[name] = Variable(["node"], domain.points[:, i], _attrs(domain, i))
        role, padding = f"{kind}_node_connectivity", {"_FillValue": -1} if domain.cells.min() < 0 else {}
        variables["cells"] = Variable(["cell", "corner"], domain.cells, {"cf_role": role, "start_index": 0, **padding})
        topology = {"cf_role": "mesh_topology", "topology_dimension": 3 if domain.solid else 2}
        topology |= {"node_coordinates": " ".join(corners), role: "cells"}
        variables["mesh"] = Variable([], np.zeros((), np.int32), topology)
        layout.shared = {"mesh": "mesh", "location": kind if domain.on_cells else "node"}
    return layout
