"""Cases from one or more files, read on demand, and the PDE that they obey."""

import bisect
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np
import torch
from torch import Tensor

from pgd.data.archives.axes import Roles, parse_dims
from pgd.data.archives.containers import naming_damage, open_arrays
from pgd.data.archives.equation import find_problem
from pgd.data.archives.foreign import parse_mapping, read_foreign
from pgd.data.archives.native import is_native, read_native
from pgd.data.archives.shards import Paths, check_shards, expand
from pgd.data.archives.source import Reader, Source
from pgd.data.sentinels import Gaps, Missing
from pgd.errors import counted, require, warn
from pgd.pdes import Fields

MASK_SEARCH_VALUES, LARGEST_VALUE = 2e8, 1e30


class FieldDataset(torch.utils.data.Dataset[Tensor]):
    """Item `i` is the fields of case `i`, `(C, X, Y)` float32, in the order of `problem.fields`.

    `paths` are files, folders of files or glob patterns. `problem` names the PDE (built in, or an import path, or
    `none`) where the files do not; without one, `inputs` names the input side. `dims` is the stored order of axes
    that carry no labels, and `missing` a number that stands for no value. Nodes that are missing in every case are
    outside the domain: false in `inside`, and NaN in every item.
    """

    def __init__(
        self,
        paths: Paths,
        fields: str | dict[str, Any] | None = None,
        problem: str | None = None,
        constants: dict[str, Any] | None = None,
        inputs: Sequence[str] | None = None,
        dims: str | Sequence[str] | None = None,
        missing: Missing = None,
    ) -> None:
        self._arguments = (paths, fields, problem, constants, inputs, dims, missing)
        self.sources = [_open(path, parse_mapping(fields), parse_dims(dims)) for path in expand(paths)]
        check_shards(self.sources)
        self._starts = [0, *itertools.accumulate(source.cases for source in self.sources)]
        self._gaps, self._masks = Gaps.parse(missing), dict[str, np.ndarray]()
        self.warnings = list(self.sources[0].warnings)
        if not self.sources[0].certain:
            self._find_masks()
        self.problem, warnings = find_problem(self.sources[0], self._sample, problem, constants or {}, inputs)
        self.warnings += warnings
        for warning in self.warnings:
            warn(warning)

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, self._arguments  # open files cannot be sent to a worker process

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> Tensor:
        values = self.with_gaps(index)
        for name, field in zip(self.problem.fields, values, strict=True):
            if (np.isnan(field) & self._masks.get(name, True)).any():
                source, case = self._locate(index)
                require(
                    False, f"{name} has NaN or unwritten values in case {case} of {source.path}. Remove or fill them."
                )
        return torch.from_numpy(values)

    def with_gaps(self, index: int) -> np.ndarray:
        """Item `index` with NaN wherever a value is missing."""
        return np.stack([self._field(name, index) for name in self.problem.fields])

    @property
    def inside(self) -> np.ndarray:
        """`(C, X, Y)`, false on the nodes outside each field's domain."""
        whole = np.ones(self.problem.grid.shape, bool)
        return np.stack([self._masks.get(name, whole) for name in self.problem.fields])

    def label(self, index: int) -> str:
        """The case's time or name, if the file gives one, and else its index."""
        source, case = self._locate(index)
        return source.labels[case] if source.labels else str(index)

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
        """The fields and parameters of the first cases without gaps, as a problem takes them."""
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
        number = bisect.bisect_right(self._starts, index) - 1
        return self.sources[number], index - self._starts[number]

    def _field(self, name: str, index: int) -> np.ndarray:
        source, case = self._locate(index)
        values = _read(source, source.fields[name], name, case)
        known = (np.abs(values) < LARGEST_VALUE) & ~self._gaps.among(values) & self._masks.get(name, True)
        return values if known.all() else np.where(known, values, np.nan)

    def _sample(self, names: Sequence[str], count: int) -> tuple[Fields, Fields]:
        cases = (
            ({name: self._field(name, index) for name in names}, self.parameters(index))
            for index in range(min(len(self), 4 * count))
        )
        whole = (case for case in cases if not any(np.isnan(field).any() for field in case[0].values()))
        found = list(itertools.islice(whole, count))
        fields, parameters = torch.utils.data.default_collate(found) if found else ({}, {})
        return fields, parameters

    def _find_masks(self) -> None:
        """Reading stops as soon as every node has shown a value, which is mostly at the first case."""
        source = self.sources[0]
        most = min(len(self), max(16, int(MASK_SEARCH_VALUES / source.grid.nodes)))
        for name in source.fields:
            first = self._field(name, 0)
            mark = self._gaps.suspect(first)
            require(
                mark is None,
                f"{name} in {source.path} holds {mark or 0:g}, which looks like the mark of a gap. "
                f"Pass --missing {mark or 0:g}, or --missing none if it is a value.",
            )
            inside = np.isfinite(first)
            for index in np.linspace(0, len(self) - 1, most).astype(int)[1:].tolist():
                if inside.all():
                    break
                inside |= np.isfinite(self._field(name, index))
            require(inside.any(), f"{name} in {source.path} has no values. Choose other arrays with --fields.")
            if not inside.all():
                self._masks[name] = inside
        if self._masks:
            counts = ", ".join(f"{(~inside).sum():,} of {name}" for name, inside in self._masks.items())
            self.warnings.append(
                f"{source.path}: cells that are missing in every case are masked, as outside the domain: {counts}."
            )


def _reopen(*arguments: Any) -> FieldDataset:
    with catch_warnings(action="ignore"):
        return FieldDataset(*arguments)


def _open(path: Path, mapping: dict[str, str] | None, dims: Roles | None) -> Source:
    with naming_damage(path):
        if is_native(path) and not mapping:
            return read_native(path)
        return read_foreign(path, open_arrays(path), mapping, dims)


def _read(source: Source, reader: Reader, name: str, case: int) -> np.ndarray:
    with naming_damage(source.path, f" in {name} of case {case}"), np.errstate(all="ignore"):
        return np.asarray(reader(case), np.float32)
