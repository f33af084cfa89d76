"""VTK's formats, XDMF and Gmsh: one snapshot or a series of them, each of which is a case."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from pgd.data.archives.arrays import Array, Arrays, Index, stacked
from pgd.data.archives.containers import indexes, meshio_files, vtk_files
from pgd.data.archives.containers.snapshots import GEOMETRY
from pgd.data.archives.coordinates import unchanging
from pgd.errors import require

SUFFIXES = (".vtu", ".vtk", ".xdmf", ".xmf", ".msh", ".vti", ".vtr", ".vts", ".vtp", ".vtm", ".pvtu", ".pvd")
MARKS = {b"<VTKFile": "vtu", b"# vtk DataFile": "vtk", b"<Xdmf": "xdmf", b"$MeshFormat": "gmsh"}
ENDINGS = {"vtu": b"</VTKFile>", "xdmf": b"</Xdmf>", "gmsh": b"$End"}  # a legacy VTK file has none
EDGE_BYTES = 512  # room for a mark at either end of a file
Step = tuple[tuple[Path, ...], tuple[int, ...]]  # the files of a snapshot, and its grids in an XDMF series


def opens(path: Path, head: bytes) -> bool:
    return _format(head) is not None or (path.suffix.lower() == ".series" and head.lstrip()[:1] == b"{")


def arrays(path: Path) -> Arrays:
    """Nothing is kept of the file but its shapes, as a folder may have one for each case."""
    times, steps = _steps(path)
    # A field may begin late, and a vector's component may begin at zero.
    last, first = _load(steps[-1]), _load(steps[0])
    places = {key: one.values() for key, one in first.items() if key == "points" or "axis" in one.attrs}
    flat = not np.ptp(places["points"][:, 2:], axis=0).any() if "points" in places else "z" not in places
    by_key, places = {}, places if len(steps) > 1 else {}
    for key, one in (first | last | first).items():
        one = replace(one, attrs=one.attrs | {"invented_dims": True})
        if key in (*GEOMETRY, "time") or "axis" in one.attrs:
            by_key[key] = replace(one, read=partial(_read, steps[0], key, one.shape, {}))
            continue
        padded = (one.dims or ())[-1].endswith(" component") and one.shape[-1] == 3 and flat
        if padded and not any(np.nan_to_num(ends[key].values()[..., 2]).any() for ends in (first, last) if key in ends):
            one.attrs["used_components"] = 2  # the formats pad a plane's vectors
        cases = [Array(one.shape, one.dtype, partial(_read, step, key, one.shape, places), one.dims) for step in steps]
        by_key[key] = replace(stacked(cases), attrs=one.attrs)
    return by_key | ({"time": Array.of(times, ("case",))} if times else {})


def _format(head: bytes) -> str | None:
    return next((name for mark, name in MARKS.items() if mark in head and head.lstrip()[:1] in b"<#$"), None)


def _kind(path: Path) -> tuple[str | None, str]:
    """The format, and the type of a VTK file."""
    with path.open("rb") as file:
        kind = _format(head := file.read(EDGE_BYTES))
        file.seek(max(0, path.stat().st_size - EDGE_BYTES))
        require(ENDINGS.get(kind or "", b"") in file.read(), f"{path} is truncated. Copy it again.")
    stated = re.search(rb"""<VTKFile[^>]*\stype\s*=\s*["'](\w+)""", head)
    return kind, stated[1].decode() if stated else "legacy"


def _steps(path: Path) -> tuple[list[float], list[Step]]:
    """A file that is no series has one step, and no times."""
    kind, vtk_type = _kind(path)
    for member in indexes.members(path):
        require(member.is_file(), f"{path} lists {member}, which is missing. Copy that too.")
    if kind == "xdmf" and (series := meshio_files.xdmf_steps(path)):
        return [time for time, _ in series], [((path,), grids) for _, grids in series]
    if kind is None or vtk_type == "Collection":
        require(listed := indexes.steps(path), f"{path} lists no files. Pass the files themselves.")
        times = [time for time, _ in listed if time is not None]
        return times if len(times) == len(listed) else [], [(files, ()) for _, files in listed]
    return [], [((path,), ())]


def _read(step: Step, key: str, shape: tuple[int, ...], places: dict[str, np.ndarray], index: Index) -> np.ndarray:
    """`places` are the series' first coordinates. A field has gaps at the times for which it was not written."""
    held = _load(step)
    for name, first in places.items():
        same = name in held and held[name].shape == first.shape and unchanging(np.stack([first, held[name].values()]))
        require(same, f"{step[0][0]} and the start of its series lie on different meshes. Interpolate them onto one.")
    return held[key].read(index) if key in held else np.full(shape, np.nan)[index]


def _load(step: Step) -> Arrays:
    return _snapshot(*step, step[0][0].stat().st_mtime_ns)


@lru_cache(1)
def _snapshot(files: tuple[Path, ...], grids: tuple[int, ...], stamp: int) -> Arrays:
    """meshio is tried first, so that VTK is needed only for what it alone can read."""
    if not find_spec("pyvista") or files[0].suffix == ".pvtp":  # nothing reads the index, so its pieces are read
        files = tuple(member for file in files for member in indexes.members(file))
    kinds = {file: _kind(file) for file in files}
    kind, vtk_type = kinds[files[0]]
    if kind not in ("vtu", "vtk"):
        require(kind, f"{files[0]} is empty, or is no mesh file. Copy it again.")
        return meshio_files.read_xdmf_step(files[0], grids) if grids else meshio_files.read(files[0], str(kind))
    if len(files) == 1 and vtk_type in ("legacy", "UnstructuredGrid"):
        with suppress(Exception):  # meshio fails in many ways on sound files, and VTK will tell if this one is not
            return meshio_files.read(files[0], kind)
    return vtk_files.read({file: vtk_type for file, (_, vtk_type) in kinds.items()})
