"""The files in which ParaView lists others: the times of a series, or the pieces and blocks of one time."""

import json
from pathlib import Path
from xml.etree import ElementTree

from pgd.errors import listed, warn

SERIES = (".pvd", ".series")
PARTS = (".vtm", ".pvtu", ".pvtp", ".pvti", ".pvtr", ".pvts")


def entries(path: Path) -> list[tuple[str | None, str, Path]]:
    """The time, the part and the path of each file that an index lists."""
    if path.suffix.lower() == ".series":
        return [(one.get("time"), "", path.parent / one["name"]) for one in json.loads(path.read_bytes())["files"]]
    return [
        (one.get("timestep"), " ".join(one.get(key, "") for key in ("part", "group", "name")), path.parent / name)
        for one in ElementTree.parse(path).iter()
        if (name := one.get("file") or one.get("Source"))
    ]


def steps(path: Path) -> list[tuple[float | None, tuple[Path, ...]]]:
    """Each time of a series, with its parts. A part that comes twice at one time is a further case."""
    found: dict[tuple[float | None, int], dict[str, Path]] = {}
    for written, part, file in entries(path):
        time, repeat = None if written is None else float(written), 0
        while part in found.setdefault((time, repeat), {}):
            repeat += 1
        found[time, repeat][part] = file
    return [(time, tuple(parts.values())) for (time, _), parts in found.items()]


def members(path: Path) -> list[Path]:
    """The files that hold its values, however deep. A file that is no index holds its own."""
    if path.suffix.lower() not in SERIES + PARTS or not path.is_file():
        return [path]
    return [member for _, _, file in entries(path) for member in members(file)]


def by_index(folder: Path, visible: list[Path], files: list[Path]) -> list[Path]:
    """A folder's indexes stand for its mesh `files`, unless some of what they list is gone."""
    plain = [path for path in files if path.suffix.lower() not in SERIES + PARTS]
    for suffixes in (SERIES[:1], SERIES[1:], PARTS):
        indexes = [path for path in visible if path.suffix.lower() in suffixes]
        held = {member.resolve() for index in indexes for member in members(index)}
        if plain and (gone := sorted(path.name for path in held if not path.exists())):
            warn(f"{folder}: the index {indexes[0].name} is not used, as it lists missing files: {listed(gone, 3)}.")
        elif indexes:
            if others := sorted(path.name for path in plain if path.resolve() not in held):
                warn(f"{folder}: only what {indexes[0].name} and its like list is read, not {listed(others, 3)}.")
            return indexes
    return plain
