"""The files of one dataset."""

import glob
import itertools
from collections.abc import Sequence
from pathlib import Path

from pgd.data.archives.containers import SUFFIXES
from pgd.data.archives.containers.netcdf import is_store
from pgd.data.archives.source import Source
from pgd.errors import require, warn
from pgd.storage.files import existing_file, natural_order

Paths = str | Path | Sequence[str | Path]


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
    files = [path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES and not path.name.startswith(".")]
    require(files, f"The folder {folder} holds no dataset that pgd reads: {', '.join(SUFFIXES)}.")
    suffixes = sorted({path.suffix.lower() for path in files})
    if ".h5" in suffixes:
        if others := [path.name for path in files if path.suffix.lower() != ".h5"]:
            warn(f"{folder}: only the .h5 files are read, not {', '.join(sorted(others)[:3])}.")
        return sorted(path for path in files if path.suffix.lower() == ".h5")
    require(
        len(suffixes) == 1,
        f"The folder {folder} holds {' and '.join(suffixes)} files. Choose one kind, as in '{folder}/*{suffixes[0]}'.",
    )
    return sorted(files, key=lambda path: natural_order(path.name))


def check_shards(sources: list[Source]) -> None:
    def kind(source: Source) -> tuple[object, ...]:
        return source.grid, tuple(source.fields), tuple(source.parameters), source.problem, source.constants

    first = sources[0]
    for other in sources:
        require(
            kind(first) == kind(other) and first.units == other.units,
            f"{first.path} and {other.path} differ in fields, units, grid or constants. Pass files of one kind.",
        )
    seeded = sorted((own for own in sources if own.seed is not None), key=lambda own: (own.seed, own.first_case))
    for one, other in itertools.pairwise(seeded):
        require(
            one.seed != other.seed or one.first_case + one.cases <= other.first_case,
            f"{one.path} and {other.path} hold the same cases. Use --shard or separate seeds.",
        )
