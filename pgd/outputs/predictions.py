"""Results go to disk case by case, and are then gathered into `predictions.h5`.

One small file a case lets ranks write side by side, and lets a killed run go on.
"""

import io
import json
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pgd.data.cases import CaseResult, Readings
from pgd.pdes import Grid
from pgd.storage import hdf5
from pgd.storage.files import atomic, check_version, write_whole

FORMAT_VERSION = 2


class CaseWriter:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, index: int) -> Path:
        return self.folder / f"{index:07d}.npz"

    def write(self, results: list[CaseResult]) -> None:
        for result in results:
            plain = {
                key: getattr(result, key)
                for key in ("index", "name", "fields", "levels", "diagnostics", "warnings", "units")
            }
            description = {**plain, "grid": asdict(result.grid), "format_version": FORMAT_VERSION}
            groups = {"readings": result.readings.arrays(), "samples": result.samples, "truth": result.truth or {}}
            arrays: dict[str, Any] = {
                f"{group}/{name}": array for group, members in groups.items() for name, array in members.items()
            }
            arrays |= {} if result.set_aside is None else {"set_aside": result.set_aside}
            buffer = io.BytesIO()
            np.savez(buffer, description=json.dumps(description), ess=result.ess, **arrays)
            write_whole(self.path(result.index), buffer.getvalue())

    def read(self, index: int) -> CaseResult:
        with np.load(self.path(index)) as file:
            description = json.loads(str(file["description"]))
            check_version(self.path(index), description.pop("format_version"), FORMAT_VERSION)
            readings, samples, truth = (
                {key.removeprefix(prefix): file[key] for key in file if key.startswith(prefix)}
                for prefix in ("readings/", "samples/", "truth/")
            )
            description |= {
                "grid": Grid(**description["grid"]),
                "fields": tuple(description["fields"]),
                "set_aside": file.get("set_aside"),
            }
            return CaseResult(
                **description, readings=Readings(**readings), samples=samples, ess=file["ess"], truth=truth or None
            )


def write_predictions(
    path: Path, results: Iterable[CaseResult], cases: int, readings: int, attributes: dict[str, Any]
) -> None:
    """Streams `cases` results, each with at most `readings` readings."""
    with atomic(path) as scratch, hdf5.create(scratch) as file:
        names, arrays = [], {}
        for position, result in enumerate(results):
            names.append(result.name)
            if position == 0:
                file.attrs.update({"format_version": FORMAT_VERSION, "fields": list(result.fields), **attributes})
                sizes = {"case": cases, "draw": result.ess.shape[0], "step": result.ess.shape[1], "reading": readings}
                coordinates = {name: np.arange(size) for name, size in sizes.items()}
                coordinates |= {name: result.grid.axis(axis).numpy() for axis, name in enumerate("xy")}
            for name, (dimensions, values) in _arrays(result, readings).items():
                if name not in arrays:
                    arrays[name] = _create(file, name, ("case", *dimensions), values.dtype, coordinates)
                    _label(arrays[name], result)
                arrays[name][position] = values
        _create(file, "case_name", ("case",), h5py.string_dtype(), coordinates)[:] = names


def _arrays(result: CaseResult, readings: int) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """One case's entry in every array of the file, with its dimensions."""
    arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = {"ess": (("draw", "step"), result.ess)}
    for group in ("mean", "std", "samples", "probability", "truth"):
        dimensions = ("draw", "x", "y") if group == "samples" else ("x", "y")
        fields = getattr(result, group) or {}
        arrays |= {f"{group}/{name}": (dimensions, fields[name]) for name in result.fields if name in fields}
    used = result.readings
    columns = {
        "field": used.field,
        "point_x": used.points[:, 0],
        "point_y": used.points[:, 1],
        "value": used.value,
        "sigma": used.sigma,
        "set_aside": np.zeros(len(used), np.int8) if result.set_aside is None else result.set_aside.astype(np.int8),
    }
    for name, column in columns.items():
        padded = np.pad(column, (0, readings - len(used)), constant_values=-1 if name == "field" else 0)
        arrays[f"observations/{name}"] = (("reading",), padded)
    return arrays


def _label(array: h5py.Dataset, result: CaseResult) -> None:
    """The units of a field's array and of its axes, as the CF conventions write them."""
    group, name = array.parent, array.name.rpartition("/")[2]
    if name in result.units and group.name in ("/mean", "/std", "/samples", "/truth"):
        array.attrs["units"] = result.units[name]
    for axis, long_name, unit in zip("xy", result.grid.names, result.grid.units, strict=True):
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
    return hdf5.add_array(group, leaf, dimensions, dtype)
