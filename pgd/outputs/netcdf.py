"""The maps as a CF dataset on the archive's own dimensions: in memory, or case by case into `predictions.nc`."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import cftime
import netCDF4
import numpy as np
import xarray

from pgd.domain.times import calendar_of, to_iso
from pgd.outputs.conventions import conform
from pgd.outputs.sequence import CaseSequence
from pgd.outputs.statistics import COLUMNS, Request, Statistics, variable_name
from pgd.storage.files import atomic

Case = Mapping[str, Statistics]
MEANINGS = {"std": "standard deviation of {}", "p05": "5 % quantile of {}", "p95": "95 % quantile of {}"}


class Maps:
    """`dataset` is complete but for the maps' values, which take no memory until they are `allocated`."""

    def __init__(self, request: Request, sequence: CaseSequence) -> None:
        self.request, self.layout = request, request.layout
        self.leading = self.layout.time_dim if sequence.times else "case"
        self.dataset = dataset = self._coordinates(sequence)
        self.names: dict[tuple[str, str], str] = {}
        for field in request.fields:
            for kind in (*COLUMNS, "exceedance") if field in request.thresholds else COLUMNS:
                name = self.names[field, kind] = self.free_name(variable_name(field, kind))
                one = self.layout.variable(np.broadcast_to(np.float32("nan"), request.domain.shape), field)
                values = np.broadcast_to(np.float32("nan"), (len(sequence), *one.shape))
                dataset[name] = (self.leading, *one.dims), values, self._attributes(field, kind, one.attrs)
            others = [name for (of, kind), name in self.names.items() if of == field and kind != "mean"]
            dataset[self.names[field, "mean"]].attrs["ancillary_variables"] = " ".join(others)
        self.trajectories = self._add_trajectories(len(sequence)) if request.times else {}
        conform(dataset)
        dataset.attrs = {
            "Conventions": "CF-1.8 UGRID-1.0" if "mesh" in self.layout.shared else "CF-1.8",
            "title": f"{', '.join(request.fields)}, recovered from sparse readings",
            "source": f"pgd, with the prior of SHA-256 {request.prior}" if request.prior else "pgd",
            "history": "Written by pgd",
        }

    def free_name(self, wanted: str) -> str:
        """One that netCDF allows, and that no other variable or dimension has."""
        name = re.sub(r"^\W|[/\x00-\x1f\x7f]|\s", "_", wanted)[:200]
        while name in self.dataset.variables or name in self.dataset.dims:
            name += "_"
        return name

    def arrays(self, case: Case) -> dict[str, np.ndarray]:
        """One case of each map, as the file has it."""
        arrays = {
            name: self.layout.variable(case[field].maps[kind]).values for (field, kind), name in self.names.items()
        }
        for (field, kind), name in self.trajectories.items():
            arrays[name] = np.stack([self.layout.variable(one.maps[kind]).values for one in case[field].over_time])
        return arrays

    @property
    def variables(self) -> list[str]:
        return [*self.names.values(), *self.trajectories.values()]

    def allocated(self) -> xarray.Dataset:
        maps = {name: self.dataset[name].copy(data=self.dataset[name].values.copy()) for name in self.variables}
        return self.dataset.assign(maps)

    @contextmanager
    def writing(self, path: Path) -> Iterator[Callable[[int, Case], None]]:
        """Gives a function that stores the case at a position. The file appears when the block ends."""
        along = xarray.coders.CFDatetimeCoder().encode(self.dataset[self.leading].variable.to_base_variable())
        dataset = self.dataset.assign_coords({self.leading: along})
        for name in self.variables:
            dataset[name].encoding["chunksizes"] = (1, *dataset[name].shape[1:])
        with atomic(path) as scratch:
            dataset.isel({self.leading: [0]}).to_netcdf(scratch, engine="netcdf4", unlimited_dims=[self.leading])
            with netCDF4.Dataset(scratch, "a") as file:
                file.set_auto_maskandscale(False)
                for name in self.variables:
                    file[name].set_var_chunk_cache(size=0)
                for coordinate in dataset.coords.values():
                    if coordinate.dims == (self.leading,):
                        file[str(coordinate.name)][: len(along)] = coordinate.values

                def store(position: int, case: Case) -> None:
                    for name, values in self.arrays(case).items():
                        file[name][position] = values

                yield store

    def _add_trajectories(self, cases: int) -> dict[tuple[str, str], str]:
        dataset, times, axis, names = self.dataset, self.request.times, self.free_name("time"), {}
        dataset.coords[axis] = axis, np.array(times), {"long_name": "time since the initial state"}
        dataset[axis].encoding["_FillValue"] = None
        for field, kind in product(self.request.evolving, COLUMNS):
            final = dataset[self.names[field, kind]]
            name = names[field, kind] = self.free_name(variable_name(f"{field}_trajectory", kind))
            values = np.broadcast_to(np.float32("nan"), (cases, len(times), *final.shape[1:]))
            attrs = {key: value for key, value in final.attrs.items() if key != "ancillary_variables"}
            dataset[name] = (self.leading, axis, *final.dims[1:]), values, attrs
        return names

    def _coordinates(self, sequence: CaseSequence) -> xarray.Dataset:
        dataset = self.layout.dataset(times=sequence.times)
        if sequence.times:
            _describe_time(dataset.variables[self.leading], sequence.times, self.layout.time.get("units", ""))
        else:
            # A CF coordinate is a number, so the names stand beside it.
            numbers = np.array([int(name) if re.fullmatch(r"\d{1,9}", name) else -1 for name in sequence.names])
            numbers = numbers if (np.diff(numbers, prepend=-1) > 0).all() else np.arange(len(numbers))
            dataset = dataset.assign_coords(case=numbers)
            if list(map(str, numbers)) != sequence.names:
                dataset = dataset.assign_coords(case_name=("case", np.array(sequence.names, object)))
        return dataset

    def _attributes(self, field: str, kind: str, given: Mapping[str, Any]) -> dict[str, Any]:
        unit = self.request.units.get(field)
        attrs = {"long_name": field, **({"units": unit} if unit else {}), **given}
        if kind == "mean":
            return attrs
        label, standard_name = attrs["long_name"], attrs.pop("standard_name", None)
        if kind == "exceedance":
            threshold = self.request.thresholds[field]
            meaning = f"probability that {label} is above {threshold:g} {attrs.get('units', '')}".strip()
            return attrs | {"long_name": meaning, "units": "1", "threshold": threshold}
        if kind == "std" and standard_name and " " not in standard_name:
            attrs["standard_name"] = f"{standard_name} standard_error"
        return attrs | {"long_name": MEANINGS[kind].format(label)}


def _describe_time(variable: xarray.Variable, times: list[Any], units: str) -> None:
    """In the archive's units if those hold the times exactly, so that they align with the archive's when read back."""
    variable.encoding |= {"dtype": "f8", "_FillValue": None}
    if not (calendar := calendar_of(times[0])):
        return
    usual = re.match(r"(day|hour|minute|second)s? since ", units)
    if not usual or (cftime.date2num(times, units, calendar) % 2**-10).any():
        units = f"seconds since {to_iso(times[0])[:10]}"
    variable.attrs["axis"], variable.encoding["units"] = "T", units
