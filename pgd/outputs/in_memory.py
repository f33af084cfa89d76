"""The results of the Python calls, as xarray."""

import numpy as np
import xarray

from pgd.inference import CaseResult
from pgd.outputs.netcdf import Maps
from pgd.outputs.sequence import CaseSequence
from pgd.outputs.statistics import COLUMNS, Request, Statistics, variable_name
from pgd.reporting.constants import columns_of, constants_of


class DatasetWriter:
    """Fills the `dataset` of `predictions.nc` as results come, in any order, and keeps none of their draws.

    The request's points become `FIELD_at` along `point`. With `quantities`, there are also `FIELD_area_mean` and the
    like. An unknown constant has its own name. Each has its `_std`, `_p05` and `_p95`.
    """

    def __init__(self, request: Request, sequence: CaseSequence, quantities: bool = False) -> None:
        self.request, self.quantities, self.maps = request, quantities, Maps(request, sequence)
        self.dataset: xarray.Dataset = self.maps.allocated()
        self._positions = {index: position for position, index in enumerate(sequence.indices)}
        self._names: dict[str, str] = {}
        if points := request.points:
            self._places = {label: at for at, label in enumerate(dict.fromkeys(map(tuple, points.labels)))}
            for heading, column in zip(points.headings, zip(*self._places, strict=True), strict=True):
                self.dataset.coords[self.maps.free_name(f"point_{heading}")] = "point", list(column)

    def write(self, results: list[CaseResult]) -> None:
        for result in results:
            position, case = self._positions[result.index], self.request.statistics(result)
            for name, values in self.maps.arrays(case).items():
                self.dataset.variables[name].values[position] = values
            further = {constant.name: columns_of(result, constant) for constant in constants_of(result)}
            for field, statistics in case.items():
                further |= {f"{field}_{name}": columns for name, columns in self._further(field, statistics).items()}
            for name, columns in further.items():
                for kind, values in zip(COLUMNS, columns.T, strict=True):
                    self._variable(variable_name(name, kind), values.shape)[position] = values

    def _further(self, field: str, statistics: Statistics) -> dict[str, np.ndarray]:
        further = dict(statistics.quantities) if self.quantities else {}
        if points := self.request.points:
            further["at"] = np.full((len(self._places), len(COLUMNS)), np.nan)
            further["at"][[self._places[tuple(points.labels[at])] for at in points.of(field)]] = statistics.points
        return further

    def _variable(self, wanted: str, shape: tuple[int, ...]) -> np.ndarray:
        if wanted not in self._names:
            self._names[wanted] = self.maps.free_name(wanted)
            dims = (self.maps.leading, "point")[: 1 + len(shape)]
            self.dataset[self._names[wanted]] = dims, np.full((len(self._positions), *shape), np.nan)
        return self.dataset.variables[self._names[wanted]].values
