"""The maps on a mesh, for ParaView: a VTU file for each case, and `predictions.pvd`, which plays them in order."""

from collections.abc import Mapping
from html import escape
from pathlib import Path

import numpy as np

from pgd.domain import Domain, Layered, Mesh, PointCloud, to_days
from pgd.outputs.sequence import CaseSequence
from pgd.outputs.statistics import Statistics, variable_name
from pgd.storage.files import atomic, write_whole

COLLECTION = "predictions.pvd"


def vtu_files(domain: Domain, cases: int) -> list[str]:
    """One for each case, or none if the domain is a grid."""
    base = domain.base if isinstance(domain, Layered) else domain
    return [f"vtu/{position:07d}.vtu" for position in range(cases)] if isinstance(base, Mesh | PointCloud) else []


def write_vtu(path: Path, domain: Domain, case: Mapping[str, Statistics]) -> None:
    """Levels become the components of an array."""
    import meshio

    mesh = domain.base if isinstance(domain, Layered) else domain
    assert isinstance(mesh, Mesh | PointCloud)
    arrays = {
        _as_attribute(variable_name(field, kind)): values
        for field, statistics in case.items()
        for kind, values in statistics.maps.items()
    }
    blocks = mesh.blocks() if isinstance(mesh, Mesh) else [("vertex", np.arange(mesh.nodes)[:, None])]
    written = meshio.Mesh(np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1]))), blocks)
    if isinstance(mesh, Mesh) and mesh.on_cells:
        ends = np.cumsum([len(cells) for _, cells in blocks])[:-1]
        written.cell_data = {name: np.split(values, ends) for name, values in arrays.items()}
    else:
        written.point_data = arrays
    with atomic(path) as scratch:
        meshio.vtu.write(scratch, written)


def write_collection(folder: Path, files: list[str], sequence: CaseSequence) -> None:
    """Dates are in days since 1970."""
    steps = to_days(sequence.times) if sequence.times else range(len(files))
    entries = "".join(f'<DataSet timestep="{step}" file="{name}"/>\n' for step, name in zip(steps, files, strict=True))
    head = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n'
    write_whole(folder / COLLECTION, f"{head}<Collection>\n{entries}</Collection>\n</VTKFile>\n")


def _as_attribute(name: str) -> str:
    """meshio writes names into its XML as they are, in the locale's encoding."""
    return escape(name).encode("ascii", "xmlcharrefreplace").decode()
