"""The files of one dataset."""

import glob
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pgd.data.archives.axes import Roles
from pgd.data.archives.containers import SUFFIXES, is_dataset, naming_damage, open_arrays
from pgd.data.archives.containers.labelled import is_xarray
from pgd.data.archives.containers.zarr_stores import is_store
from pgd.data.archives.foreign import read_foreign
from pgd.data.archives.native import is_native, read_native
from pgd.data.archives.source import Source
from pgd.data.tables.headings import same_unit
from pgd.domain import same_domain
from pgd.errors import require, warn
from pgd.storage.files import existing_file, natural_order

Paths = str | Path | Sequence[str | Path]


def open_source(given: Any, mapping: dict[str, str] | None = None, dims: Roles | None = None) -> Source:
    """One file, or one Dataset or DataArray of xarray."""
    if is_xarray(given):
        return read_foreign(Path("the xarray data"), open_arrays(given), mapping, dims)
    path = Path(given)
    with naming_damage(path):
        if not mapping and is_native(path):
            return read_native(path)
        return read_foreign(path, open_arrays(path), mapping, dims)


def open_sources(paths: Any, mapping: dict[str, str] | None, dims: Roles | None) -> list[Source]:
    """They share the first one's domain, so that a mesh is in memory once."""
    sources: list[Source] = []
    for path in [paths] if is_xarray(paths) else expand(paths):
        sources.append(source := open_source(path, mapping, dims))
        if len(sources) > 1:
            _check_alike(sources[0], source)
            source.grid, source.layout = sources[0].grid, None
    _check_seeds(sources)
    return sources


def expand(paths: Paths) -> list[Path]:
    found: list[Path] = []
    for path in map(Path, [paths] if isinstance(paths, str | Path) else paths):
        if path.is_file() or is_store(path):
            found.append(path)
        elif path.is_dir():
            found += _in_folder(path)
        else:
            found += sorted(map(Path, glob.glob(str(path)))) or [existing_file(path, "dataset")]
    require(found, "--data names no file.")
    return found


def _in_folder(folder: Path) -> list[Path]:
    """Files of one format, with `case_2` before `case_10`. pgd's own shards outrank others, and keep a plain order."""
    visible = [path for path in folder.iterdir() if not path.name.startswith(".")]
    files = [path for path in visible if path.suffix.lower() in SUFFIXES]
    suffixes = sorted({path.suffix.lower() for path in files})
    files = files or [path for path in visible if is_dataset(path)]  # WRF's have no suffix
    require(files, f"The folder {folder} holds no dataset that pgd reads: {', '.join(SUFFIXES)}.")
    if {".xdmf", ".xmf"} & set(suffixes):  # their values lie in the .h5 files
        files, suffixes = (
            [path for path in files if path.suffix.lower() != ".h5"],
            [one for one in suffixes if one != ".h5"],
        )
    if ".h5" in suffixes:
        if others := [path.name for path in files if path.suffix.lower() != ".h5"]:
            warn(f"{folder}: only the .h5 files are read, not {', '.join(sorted(others)[:3])}.")
        return sorted(path for path in files if path.suffix.lower() == ".h5")
    for first in suffixes[:-1]:
        require(
            False,
            f"The folder {folder} holds {' and '.join(suffixes)} files. Choose one kind, as in '{folder}/*{first}'.",
        )
    return sorted(files, key=lambda path: natural_order(path.name))


def _check_alike(first: Source, other: Source) -> None:
    both, one, two = f"{first.path} and {other.path}", first.grid, other.grid
    if len(one.shape) < len(one.names):
        cause = f"{both} lie on different meshes, of {one} and {two} nodes. Interpolate the cases onto one mesh."
    elif one.shape == two.shape:
        cause = (
            f"{both} differ in their grid: it moves from {one.describe_span()} to {two.describe_span()}. Regrid them."
        )
    else:
        cause = f"{both} differ in their grid, of {one} and {two} nodes. Pass files of one kind."
    require(same_domain(one, two), cause)
    kinds = [
        (set(source.fields), set(source.parameters), source.problem, source.constants) for source in (first, other)
    ]
    require(
        kinds[0] == kinds[1]
        and all(same_unit(first.units.get(name, ""), other.units.get(name, "")) for name in first.fields),
        f"{both} differ in fields, units or constants. Pass files of one kind.",
    )


def _check_seeds(sources: list[Source]) -> None:
    seeded = sorted((one for one in sources if one.seed is not None), key=lambda one: (one.seed, one.first_case))
    for one, other in itertools.pairwise(seeded):
        require(
            one.seed != other.seed or one.first_case + one.cases <= other.first_case,
            f"{one.path} and {other.path} hold the same cases. Use --shard or separate seeds.",
        )
