"""Results go to disk case by case, and are then gathered into `predictions.h5`.

One small file a case lets ranks write side by side, and lets a killed run go on.
"""

import io
import json
import zipfile
from collections.abc import Iterable
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import cftime
import h5py
import numpy as np

from pgd.domain import Domain, Grid
from pgd.domain.times import PARTS
from pgd.inference import CaseResult, Readings
from pgd.storage import hdf5
from pgd.storage.files import atomic, check_version, write_whole

FORMAT_VERSION = 3  # rises with each change that an earlier release would misread
PART_VERSION = 5  # the same, for the file of one case


class CaseWriter:
    """Given the run's `domain`, which may be a large mesh, the files leave it out."""

    def __init__(self, folder: Path, domain: Domain | None = None) -> None:
        self.folder, self.domain = folder, domain

    def path(self, index: int) -> Path:
        return self.folder / f"{index:07d}.npz"

    def write(self, results: list[CaseResult]) -> None:
        """Arrays go under their names, as `ess` or `samples/u`, and the rest into one JSON `description`."""
        for result in results:
            entries = {entry.name: getattr(result, entry.name) for entry in fields(CaseResult)}
            entries |= {"readings": result.readings.arrays(), "grid": None if self.domain else asdict(result.grid)}
            if isinstance(time := result.time, cftime.datetime):
                entries["time"] = {"date": [*time.timetuple()[:6], time.microsecond], "calendar": time.calendar}
            description, arrays = {"format_version": PART_VERSION}, dict[str, Any]()
            for key, value in entries.items():
                members = {f"{key}/{name}": value[name] for name in value} if isinstance(value, dict) else {key: value}
                if any(isinstance(member, np.ndarray) for member in members.values()):
                    arrays |= members
                else:
                    description[key] = value
            np.savez(buffer := io.BytesIO(), description=json.dumps(description, default=float), **arrays)
            write_whole(self.path(result.index), buffer.getvalue())

    def finished(self, index: int) -> CaseResult | None:
        """None if the case is still to do, because its file is missing or damaged."""
        try:
            return self.read(index)
        except (OSError, EOFError, ValueError, KeyError, NotImplementedError, zipfile.BadZipFile):
            return None

    def read(self, index: int) -> CaseResult:
        with self.path(index).open("rb") as stream, np.load(stream) as file:
            entries = json.loads(str(file["description"]))
            check_version(self.path(index), entries.pop("format_version"), PART_VERSION)
            for key in (key for key in file if key != "description"):
                group, _, name = key.partition("/")
                entries[group] = {**entries.get(group, {}), name: file[key]} if name else file[key]
        if isinstance(time := entries.get("time"), dict):
            entries["time"] = cftime.datetime(**dict(zip(PARTS, time["date"], strict=True)), calendar=time["calendar"])
        entries |= {"fields": tuple(entries["fields"]), "readings": Readings(**entries["readings"])}
        return CaseResult(**entries | {"grid": self.domain or Grid(**entries["grid"])})


def write_predictions(
    path: Path, results: Iterable[CaseResult], cases: int, readings: int, attributes: dict[str, Any], **most: int
) -> None:
    """Streams `cases` results. `most` gives the sizes of `draw` and `step`; a case with fewer is padded with NaN."""
    with atomic(path) as scratch, hdf5.create(scratch) as file:
        texts, arrays = [], {}
        for position, result in enumerate(results):
            texts.append((result.name, result.method, result.reason))
            if position == 0:
                file.attrs.update({"format_version": FORMAT_VERSION, "fields": list(result.fields), **attributes})
                sizes = dict(case=cases, draw=len(result.ess), step=result.ess.shape[1], reading=readings) | most
                axes = _axes(result.grid)
                coordinates = {name: np.arange(size) for name, size in sizes.items()} | axes
                coordinates["time"] = np.array(result.times)
            for name, (dimensions, values) in _arrays(result, tuple(axes), readings).items():
                if name not in arrays:
                    coordinates = dict(zip(dimensions, map(np.arange, values.shape), strict=True)) | coordinates
                    arrays[name] = _create(file, name, ("case", *dimensions), values.dtype, coordinates)
                    _label(arrays[name], result)
                arrays[name][position, *map(slice, values.shape)] = values
        for name, column in zip(("case_name", "method", "reason"), zip(*texts, strict=True), strict=True):
            _create(file, name, ("case",), h5py.string_dtype(), coordinates)[:] = column
        if not isinstance(domain := result.grid, Grid):
            for name, values in zip("xyz", domain.positions().T.numpy(), strict=False):
                _create(file, f"nodes/{name}", tuple(axes), float, coordinates)[:] = values.reshape(domain.shape)


def _axes(domain: Domain) -> dict[str, np.ndarray]:
    """A grid's coordinates. Any other domain's axes count its nodes."""
    if isinstance(domain, Grid):
        return {name: domain.axis(axis).numpy() for axis, name in enumerate("xy")}
    return dict(zip(["node"] if len(domain.shape) == 1 else "ijk", map(np.arange, domain.shape), strict=False))


def _arrays(result: CaseResult, axes: tuple[str, ...], readings: int) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """One case's entry in every array of the file, with its dimensions."""
    arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = {"ess": (("draw", "step"), result.ess)}
    for group in ("mean", "std", "samples", "probability", "truth"):
        dimensions, members = ("draw", *axes) if group == "samples" else axes, getattr(result, group) or {}
        arrays |= {f"{group}/{name}": (dimensions, members[name]) for name in result.fields if name in members}
    arrays |= {f"trajectory/{name}": (("draw", "time", *axes), states) for name, states in result.trajectory.items()}
    for name, draws in result.constants.items():
        arrays[f"constants/{name}"] = ("draw", *(f"{name}_{axis}" for axis in range(draws.ndim - 1))), draws
    used = result.readings
    columns = {"field": used.field, "value": used.value, "sigma": used.sigma}
    columns["set_aside"] = (np.zeros(len(used)) if result.set_aside is None else result.set_aside).astype(np.int8)
    for kind, vectors in (("point", used.points), ("footprint", used.footprint)):
        if vectors is not None:
            columns |= {f"{kind}_{axis}": column for axis, column in zip("xyz", vectors.T, strict=False)}
    for name, column in columns.items():
        padded = np.pad(column, (0, readings - len(used)), constant_values=-1 if name == "field" else 0)
        arrays[f"observations/{name}"] = (("reading",), padded)
    return arrays


def _label(array: h5py.Dataset, result: CaseResult) -> None:
    """The units of a field's array and of its axes, as the CF conventions write them."""
    group, name = array.parent, array.name.rpartition("/")[2]
    if name in result.units and group.name in ("/mean", "/std", "/samples", "/truth"):
        array.attrs["units"] = result.units[name]
    for axis, long_name, unit in zip("xy", result.grid.names, result.grid.units, strict=False):
        if axis in group:
            group[axis].attrs.update({"long_name": long_name, **({"units": unit} if unit else {})})


def _create(
    file: h5py.File, name: str, dimensions: tuple[str, ...], dtype: Any, coordinates: dict[str, np.ndarray]
) -> Any:
    """Each group gets its own coordinates, so that xarray can open it alone."""
    parent, _, leaf = name.rpartition("/")
    group = file.require_group(parent or "/")
    for dimension in dimensions:
        if dimension not in group:
            hdf5.add_coordinate(group, dimension, coordinates[dimension])
    return hdf5.add_array(group, leaf, dimensions, dtype, fillvalue=np.nan if np.dtype(dtype).kind == "f" else None)
