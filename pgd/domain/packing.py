"""A domain as plain data, for files."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from pgd.domain.base import Domain
from pgd.domain.cloud import PointCloud
from pgd.domain.curvilinear import Curvilinear
from pgd.domain.grid import Grid
from pgd.domain.layered import Layered
from pgd.domain.mesh import Mesh
from pgd.domain.projected import ProjectedGrid
from pgd.domain.projection import Projection
from pgd.domain.rectilinear import Rectilinear
from pgd.errors import require

KINDS: dict[str, Any] = {
    "projected": ProjectedGrid,
    "grid": Grid,
    "rectilinear": Rectilinear,
    "curvilinear": Curvilinear,
    "mesh": Mesh,
    "cloud": PointCloud,
    "layered": Layered,
}
"""A subclass comes before its base."""
SINGLE_PRECISION = 3e-7  # relative; between two and three times float32's epsilon


def pack_domain(domain: Domain) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A description for JSON, and arrays by name. A plain `Grid` has no arrays, and its description has no `kind`."""
    kind = next((name for name, known in KINDS.items() if isinstance(domain, known)), "")
    require(kind, f"A {type(domain).__name__} cannot be stored. Make it a pgd.Grid or a pgd.Mesh.")
    description: dict[str, Any] = {} if kind == "grid" else {"kind": kind}
    arrays = {}
    for name in (field.name for field in fields(KINDS[kind])):
        value = getattr(domain, name)
        if isinstance(value, np.ndarray):
            arrays[name] = np.ascontiguousarray(value)
        elif isinstance(value, Domain):
            description[name], inner = pack_domain(value)
            arrays |= {f"{name}.{key}": array for key, array in inner.items()}
        else:
            description[name] = asdict(value) if isinstance(value, Projection) else value
    return description, arrays


def unpack_domain(description: Mapping[str, Any], arrays: Mapping[str, Any] | None = None) -> Domain:
    """The arrays may be anything that numpy reads, such as tensors or HDF5 datasets."""
    values, arrays = dict(description), arrays or {}
    kind = values.pop("kind", "grid")
    require(kind in KINDS, f"The domain is of the kind {kind!r}, which this version does not know. Upgrade pgd.")
    if "base" in values:
        inner = {key.removeprefix("base."): array for key, array in arrays.items() if key.startswith("base.")}
        values["base"] = unpack_domain(values["base"], inner)
    if values.get("projection"):
        values["projection"] = Projection(**values["projection"])
    return KINDS[kind](**values, **{key: np.asarray(array) for key, array in arrays.items() if "." not in key})


def same_domain(one: Domain, other: Domain) -> bool:
    """Whether the nodes are the same and in the same order, to single precision. `==` asks for every digit."""
    if one == other:
        return True
    if one.shape != other.shape or len(one.names) != len(other.names):
        return False
    here, there = one.positions().numpy(), other.positions().numpy()
    tolerance = SINGLE_PRECISION * (np.abs(here).max(0) + np.ptp(here, axis=0))
    return bool((np.abs(here - there) <= tolerance).all())
