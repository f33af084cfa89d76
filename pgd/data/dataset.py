"""Cases from one or more files, read on demand, and the PDE that they obey."""

import bisect
import glob
import itertools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from torch import Tensor

from pgd.data.containers import hdf5_arrays, open_arrays
from pgd.data.layouts import parse_mapping, read_foreign
from pgd.data.native import is_native, read_native
from pgd.data.source import Reader, Source
from pgd.errors import PgdError, PgdWarning, require
from pgd.pdes import Fields, NoEquation, Problem, built_in, make_problem
from pgd.storage import hdf5
from pgd.storage.files import existing_file

Paths = str | Path | Sequence[str | Path]
EQUATION_TOLERANCE = 0.1


class FieldDataset(torch.utils.data.Dataset[Tensor]):
    """Item `i` is the fields of case `i`, `(C, X, Y)` float32, in the order of `problem.fields`.

    `paths` are files, folders of `.h5` shards or glob patterns. `problem` names the PDE (built in, or an import
    path, or `none`) where the files do not; without one, `inputs` names the input side.
    """

    def __init__(
        self,
        paths: Paths,
        fields: str | dict[str, Any] | None = None,
        problem: str | None = None,
        constants: dict[str, Any] | None = None,
        inputs: Sequence[str] | None = None,
    ) -> None:
        self._arguments = (paths, fields, problem, constants, inputs)
        self.sources = [_open(path, parse_mapping(fields)) for path in _expand(paths)]
        _check_shards(self.sources)
        self._starts = [0, *itertools.accumulate(source.cases for source in self.sources)]
        self.problem = self._find_problem(problem, constants or {}, inputs)

    def __reduce__(self) -> tuple[Any, ...]:
        return FieldDataset, self._arguments  # open files cannot be sent to a worker process

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> Tensor:
        source, case = self._locate(index)
        return torch.from_numpy(np.stack([_read(source, source.fields, name, case) for name in self.problem.fields]))

    def parameters(self, index: int) -> Fields:
        source, case = self._locate(index)
        return {name: torch.from_numpy(_read(source, source.parameters, name, case)) for name in source.parameters}

    def head(self, cases: int) -> tuple[Fields, Fields]:
        """The fields and parameters of the first cases, as a problem takes them."""
        indices = range(min(cases, len(self)))
        fields = torch.stack([self[index] for index in indices]).unbind(1)
        parameters = torch.utils.data.default_collate([self.parameters(index) for index in indices])
        return dict(zip(self.problem.fields, fields, strict=True)), parameters

    def describe(self) -> str:
        first, problem = self.sources[0], self.problem
        files = str(first.path) + (f" and {len(self.sources) - 1} more" if len(self.sources) > 1 else "")
        sides = f"{', '.join(problem.inputs) or 'none'} -> {', '.join(problem.outputs)}"
        equation = problem.name or "no equation"
        return f"{files} ({len(self)} cases, {problem.grid}, {equation}: {sides}) {first.note}".strip()

    def _locate(self, index: int) -> tuple[Source, int]:
        if not 0 <= index < len(self):
            raise IndexError(index)
        number = bisect.bisect_right(self._starts, index) - 1
        return self.sources[number], index - self._starts[number]

    def _find_problem(self, name: str | None, constants: dict[str, Any], inputs: Sequence[str] | None) -> Problem:
        source = self.sources[0]
        names = tuple(source.fields)
        if name not in (None, "none"):
            problem = make_problem(
                name, source.grid.shape, **{**(source.constants if name == source.problem else {}), **constants}
            )
            require(
                set(problem.fields) <= set(names),
                f"{name} has the fields {', '.join(problem.fields)}, and {source.path} has {', '.join(names)}. "
                "Map them with --fields.",
            )
            return problem
        if source.problem:
            self.problem = built_in(source.problem, source.grid.shape, **{**source.constants, **constants})
            if name is None and (source.certain or self._obeys_equation()):
                return self.problem
            inputs = inputs or self.problem.inputs
        inputs = names[:-1] if inputs is None else tuple(inputs)
        require(set(inputs) <= set(names), f"--inputs must be among the fields {', '.join(names)}.")
        return NoEquation(source.grid, tuple(inputs), tuple(key for key in names if key not in inputs))

    def _obeys_equation(self) -> bool:
        """Published files store no constants, so a guess from the layout is tried on a few cases."""
        fields, parameters = self.head(4)
        solved = self.problem.solve(self.problem.admissible(fields, parameters), parameters)
        error = max(((solved[name] - fields[name]).norm() / fields[name].norm()).item() for name in solved)
        if not error < EQUATION_TOLERANCE:
            warnings.warn(
                f"{self.sources[0].path} looks like {self.problem.name} data but is {error:.0%} off its equation, so "
                f"none is used. Pass --problem {self.problem.name} with the right --constants to use it.",
                PgdWarning,
                stacklevel=2,
            )
        return error < EQUATION_TOLERANCE


def _expand(paths: Paths) -> list[Path]:
    found: list[Path] = []
    for path in map(Path, [paths] if isinstance(paths, str | Path) else paths):
        matches = (
            [path]
            if path.is_file()
            else sorted(path.glob("*.h5") if path.is_dir() else map(Path, glob.glob(str(path))))
        )
        found += matches or [existing_file(path, "dataset")]
    require(found, "--data names no file.")
    return found


def _open(path: Path, mapping: dict[str, str] | None) -> Source:
    if not h5py.is_hdf5(path):
        return read_foreign(path, open_arrays(path), mapping)
    file = hdf5.open_to_read(path)
    return (
        read_native(path, file)
        if is_native(path, file) and not mapping
        else read_foreign(path, hdf5_arrays(file), mapping)
    )


def _check_shards(sources: list[Source]) -> None:
    def kind(source: Source) -> tuple[Any, ...]:
        return source.grid, tuple(source.fields), tuple(source.parameters), source.problem, source.constants

    for one, other in itertools.combinations(sources, 2):
        require(
            kind(one) == kind(other),
            f"{one.path} and {other.path} differ in fields, grid or constants. Pass files of one kind.",
        )
        overlap = one.first_case < other.first_case + other.cases and other.first_case < one.first_case + one.cases
        repeated = overlap and one.seed is not None and one.seed == other.seed
        require(not repeated, f"{one.path} and {other.path} hold the same cases. Use --shard or separate seeds.")


def _read(source: Source, readers: dict[str, Reader], name: str, case: int) -> np.ndarray:
    try:
        values = np.asarray(readers[name](case), np.float32)
    except OSError as error:
        raise PgdError(f"Cannot read {name} of case {case} in {source.path}: {error}.") from error
    require(
        np.isfinite(values).all(),
        f"{name} has NaN or infinite values in case {case} of {source.path}. Remove or fill that case.",
    )
    return values
