"""Cases from one or more files, read on demand, and the PDE that they obey."""

import bisect
import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any
from warnings import catch_warnings

import numpy as np
import torch
from torch import Tensor

from pgd.data.archives.axes import parse_dims
from pgd.data.archives.containers import naming_damage
from pgd.data.archives.equation import find_problem
from pgd.data.archives.foreign import parse_mapping
from pgd.data.archives.masks import find_inside
from pgd.data.archives.shards import Paths, open_sources
from pgd.data.archives.source import Reader, Source
from pgd.data.archives.timeline import find_timeline
from pgd.data.sentinels import Gaps, Missing
from pgd.domain import FileLayout, Time, calendar_of
from pgd.errors import PgdError, counted, require, warn
from pgd.pdes import Fields

if TYPE_CHECKING:
    import xarray

LARGEST_VALUE = 1e30  # anything larger marks a gap, as netCDF's 1e37 does; a field must reach its inverse


class FieldDataset(torch.utils.data.Dataset[Tensor]):
    """Item `i` is the fields of case `i`, `(C, *domain.shape)` float32, in the order of `problem.fields`.

    `paths` are files, folders of files, glob patterns, or data of xarray. `problem` names the PDE (built in, or an
    import path, or `none`) where the files do not; without one, `inputs` names the input side. `dims` is the stored
    order of axes that carry no labels, and `missing` a number that stands for no value. Nodes that the file masks, or
    else that are missing in every case, are outside the domain: false in `inside`, and NaN in every item.
    """

    def __init__(
        self,
        paths: "Paths | xarray.Dataset | xarray.DataArray",
        fields: str | dict[str, Any] | None = None,
        problem: str | None = None,
        constants: dict[str, Any] | None = None,
        inputs: Sequence[str] | None = None,
        dims: str | Sequence[str] | None = None,
        missing: Missing = None,
    ) -> None:
        self._arguments = (paths, fields, problem, constants, inputs, dims, missing)
        self.sources = open_sources(paths, parse_mapping(fields), parse_dims(dims))
        self._starts = [0, *itertools.accumulate(source.cases for source in self.sources)]
        self._gaps, self._masks = Gaps.parse(missing), dict[str, np.ndarray]()
        first, self._timeline = self.sources[0], None
        # Files that are listed one by one keep their order.
        sort = not isinstance(paths, list | tuple) or len(paths) == 1
        self._timeline = find_timeline(self.sources, self._same, sort)
        self.warnings = first.warnings + (self._timeline.warnings(first) if self._timeline else [])
        if not first.certain:
            self._check_values()
            self._masks, warnings = find_inside(first, self._field, len(self))
            self.warnings += warnings
        self.problem, warnings = find_problem(first, self._sample, problem, constants or {}, inputs, self._masks)
        self.warnings += warnings
        for source, (name, shape) in itertools.product(self.sources, self.problem.parameter_shapes.items()):
            if name in source.per_case and source.per_case[name].shape[1:] == tuple(shape):
                source.parameters[name] = source.per_case[name].values().__getitem__
        for warning in self.warnings:
            warn(warning)

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, self._arguments  # open files cannot be sent to a worker process

    def __len__(self) -> int:
        return len(self._timeline.cases) if self._timeline else self._starts[-1]

    def __getitem__(self, index: int) -> Tensor:
        values = self.with_gaps(index)
        for name, field in zip(self.problem.fields, values, strict=True):
            if (np.isnan(field) & self._masks.get(name, True)).any():
                source, case = self._locate(index)
                raise PgdError(
                    f"{name} has NaN or unwritten values in case {case} of {source.path}. Remove or fill them."
                )
        return torch.from_numpy(values)

    def with_gaps(self, index: int) -> np.ndarray:
        """Item `index` with NaN wherever a value is missing."""
        return np.stack([self._field(name, index) for name in self.problem.fields])

    @property
    def inside(self) -> np.ndarray:
        """`(C, *domain.shape)`, false on the nodes outside each field's domain."""
        whole = np.ones(self.problem.grid.shape, bool)
        return np.stack([self._masks.get(name, whole) for name in self.problem.fields])

    @property
    def doubts(self) -> list[str]:
        """The earlier name of `warnings`."""
        return self.warnings

    def label(self, index: int) -> str:
        """The case's time or name, if the file gives one, and else its index."""
        source, case = self._locate(index)
        return self._timeline.labels[index] if self._timeline else source.labels[case] if source.labels else str(index)

    def time(self, index: int) -> Time | None:
        """The time at which the case is valid: a date on the `calendar`, or a plain number."""
        return self._timeline.times[index] if self._timeline else None

    @property
    def calendar(self) -> str | None:
        """None unless the cases have dates."""
        return calendar_of(self.time(0))

    @cached_property
    def file_layout(self) -> FileLayout:
        """The first file's own dimensions and coordinates, on which results can be written back."""
        return (self.sources[0].layout or FileLayout.of)(self.problem.grid)

    def parameters(self, index: int) -> Fields:
        source, case = self._locate(index)
        values = {name: torch.from_numpy(_read(source, read, name, case)) for name, read in source.parameters.items()}
        for name, value in values.items():
            require(value.isfinite().all(), f"{name} is not finite in case {case} of {source.path}. Remove that case.")
        return values

    def history(self, index: int) -> Tensor:
        """The inputs at earlier times, `(time, inputs, X, Y)`."""
        source, case = self._locate(index)
        states = np.stack([_read(source, read, name, case) for name, read in source.history.items()], 1)
        require(np.isfinite(states).all(), f"The history is not finite in case {case} of {source.path}. Remove it.")
        return torch.from_numpy(states)

    def head(self, cases: int) -> tuple[Fields, Fields]:
        """The fields and parameters of the first cases without gaps, as a problem takes them: zero where masked."""
        return self._sample(self.problem.fields, cases)

    def describe(self) -> str:
        first, problem = self.sources[0], self.problem
        files = str(first.path) + (f" and {len(self.sources) - 1} more" if len(self.sources) > 1 else "")
        sides = " -> ".join(", ".join(side) for side in (problem.inputs, problem.outputs) if side)
        times = f" from {self.label(0)} to {self.label(len(self) - 1)}" if first.in_time else ""
        parts = [f"{counted(len(self), 'case')}{times}", f"{problem.name or 'no equation'}: {sides}"]
        parts += [f"{problem.grid} nodes, {problem.grid.describe_span()}", first.note]
        return f"{files} ({'; '.join(filter(None, parts))})"

    def _locate(self, index: int) -> tuple[Source, int]:
        if not 0 <= index < len(self):
            raise IndexError(index)
        index = self._timeline.cases[index] if self._timeline else index
        number = bisect.bisect_right(self._starts, index) - 1
        return self.sources[number], index - self._starts[number]

    def _field(self, name: str, index: int) -> np.ndarray:
        source, case = self._locate(index)
        values = _read(source, source.fields[name], name, case)
        known = (np.abs(values) < LARGEST_VALUE) & ~self._gaps.among(values) & self._masks.get(name, True)
        return values if known.all() else np.where(known, values, np.nan)

    def _sample(self, names: Sequence[str], count: int) -> tuple[Fields, Fields]:
        whole = []
        for index in range(min(len(self), 4 * count)):
            fields = {name: np.where(self._masks.get(name, True), self._field(name, index), 0) for name in names}
            parameters = self.parameters(index)
            if not any(np.isnan(field).any() for field in fields.values()):
                whole.append((fields, parameters))
            if len(whole) == count:
                break
        return tuple(torch.utils.data.default_collate(whole)) if whole else ({}, {})

    def _same(self, one: int, other: int) -> bool:
        fields = self.sources[0].fields
        return all(np.allclose(self._field(name, one), self._field(name, other), 1e-6, 0, True) for name in fields)

    def _check_values(self) -> None:
        """Refuses what single precision cannot hold, and a mark of a gap that the file does not declare."""
        source = self.sources[0]
        for name, reader in source.fields.items():
            with naming_damage(source.path, f" in {name}"), np.errstate(all="ignore"):
                sizes = np.abs([reader(case) for case in {0, source.cases - 1}], dtype=float)
            sizes = np.unique(sizes[np.isfinite(sizes) & (sizes > 0)])
            require(
                not len(sizes) or (sizes[-1] > 1 / LARGEST_VALUE and (sizes >= LARGEST_VALUE).sum() < 3),
                f"{name} in {source.path} reaches {sizes.max(initial=0):.3g}, and a field must reach from "
                f"{1 / LARGEST_VALUE:g} to {LARGEST_VALUE:g}. Store it in other units.",
            )
            mark = self._gaps.suspect(self._field(name, 0))
            # Among values that are all huge, the largest marks nothing.
            crowded = mark and abs(mark) > 1e10 and (np.abs(np.log10(sizes / abs(mark))) < 2).sum() > 3
            if mark is not None and not crowded:
                raise PgdError(
                    f"{name} in {source.path} holds {mark:g}, which looks like the mark of a gap. "
                    f"Pass --missing {mark:g}, or --missing none if it is a value."
                )


def _reopen(*arguments: Any) -> FieldDataset:
    with catch_warnings(action="ignore"):
        return FieldDataset(*arguments)


def _read(source: Source, reader: Reader, name: str, case: int) -> np.ndarray:
    with naming_damage(source.path, f" in {name} of case {case}"), np.errstate(all="ignore"):
        return np.asarray(reader(case), np.float32)
