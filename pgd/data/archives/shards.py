"""The files of one dataset."""

import glob
import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import mode
from typing import Any

from pgd.data.archives.axes import Roles
from pgd.data.archives.containers import SUFFIXES, container_of, is_dataset, mesh_files, naming_damage, open_arrays
from pgd.data.archives.containers.indexes import PARTS, SERIES, by_index
from pgd.data.archives.containers.labelled import is_xarray
from pgd.data.archives.containers.sheets import is_sheet
from pgd.data.archives.containers.zarr_stores import is_store
from pgd.data.archives.foreign import read_foreign
from pgd.data.archives.native import is_native, read_native
from pgd.data.archives.planes import flatten
from pgd.data.archives.source import Source
from pgd.data.units import same_unit
from pgd.domain import same_domain
from pgd.errors import listed, require, warn
from pgd.storage.files import existing_file, natural_order

YIELDING = {".vti", ".vtr", ".vts", ".vtp", ".arrow", *SERIES, *PARTS}  # in a folder, to any other format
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
    if not is_xarray(paths) and container_of(sources[0].path) is mesh_files:
        with naming_damage(sources[0].path):
            flatten(sources)
    return sources


def expand(paths: Paths) -> list[Path]:
    files: list[Path] = []
    for path in map(Path, [paths] if isinstance(paths, str | Path) else paths):
        if path.is_file() or is_store(path):
            files.append(path)
        elif path.is_dir():
            files += _in_folder(path)
        else:
            files += _in_order(map(Path, glob.glob(str(path)))) or [existing_file(path, "dataset")]
    require(files, "--data names no file.")
    return files


def _in_order(files: Iterable[Path]) -> list[Path]:
    """`case_2` comes before `case_10`. pgd's shards keep the plain order that earlier releases gave them."""
    return sorted(files, key=lambda path: [str(path)] if path.suffix.lower() == ".h5" else natural_order(str(path)))


def _in_folder(folder: Path) -> list[Path]:
    """Files of one format. pgd's shards outrank others."""
    visible = [path for path in folder.iterdir() if not path.name.startswith(".")]
    files = [path for path in visible if path.suffix.lower() in set(SUFFIXES) - YIELDING]
    suffixes = sorted({path.suffix.lower() for path in files})
    files = files or [path for path in visible if is_dataset(path)]  # WRF's have no suffix
    if set(suffixes) <= {".vtu", ".vtk"}:
        with naming_damage(folder):
            files = by_index(folder, visible, files)
    files = files or [path for path in visible if path.is_file() and is_sheet(path)]
    require(
        files,
        f"The folder {folder} holds no dataset that pgd reads: {', '.join(SUFFIXES)}. "
        f"Name the files, or those in subfolders by a pattern such as '{folder}/*/*.nc'.",
    )
    if {".xdmf", ".xmf"} & set(suffixes):  # their values lie in the .h5 files
        files = [path for path in files if path.suffix.lower() != ".h5"]
        suffixes = [suffix for suffix in suffixes if suffix != ".h5"]
    if ".h5" in suffixes:
        if others := [path.name for path in files if path.suffix.lower() != ".h5"]:
            warn(f"{folder}: only the .h5 files are read, not {', '.join(sorted(others)[:3])}.")
        return _in_order(path for path in files if path.suffix.lower() == ".h5")
    require(
        len(suffixes) < 2,
        f"The folder {folder} holds {' and '.join(suffixes)} files. "
        f"Choose one kind, as in '{folder}/*{mode(path.suffix for path in files)}'.",
    )
    return _in_order(files)


def _check_alike(first: Source, other: Source) -> None:
    both, one, two = f"{first.path} and {other.path}", first.grid, other.grid
    if len(one.shape) < len(one.names):
        how = "nodes move or are in another order" if one.shape == two.shape else f"{one.nodes} and {two.nodes} nodes"
        cause = f"{both} lie on different meshes ({how}). Interpolate the cases onto one mesh."
    elif one.shape == two.shape:
        spans = f"from {one.describe_span()} to {two.describe_span()}"
        cause = f"{both} differ in their grid: it moves {spans}. Regrid them."
    else:
        cause = f"{both} differ in their grid, of {one} and {two} nodes. Pass files of one kind."
    require(same_domain(one, two), cause)
    require(
        set(first.fields) == set(other.fields),
        f"{both} differ in fields: only one has {listed(sorted(set(first.fields) ^ set(other.fields)))}. "
        "Pass files of one kind, or choose with --fields.",
    )
    kinds = [(set(source.parameters), source.problem, source.constants) for source in (first, other)]
    require(
        kinds[0] == kinds[1]
        and all(same_unit(first.units.get(name, ""), other.units.get(name, "")) for name in first.fields),
        f"{both} differ in units or constants. Pass files of one kind.",
    )


def _check_seeds(sources: list[Source]) -> None:
    seeded = sorted((one for one in sources if one.seed is not None), key=lambda one: (one.seed, one.first_case))
    for one, other in itertools.pairwise(seeded):
        require(
            one.seed != other.seed or one.first_case + one.cases <= other.first_case,
            f"{one.path} and {other.path} hold the same cases. Use --shard or separate seeds.",
        )
