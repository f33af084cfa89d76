"""The plane mesh from which a mesh that is one cell thick was extruded."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from pgd.domain.base import Domain
from pgd.domain.mesh import Mesh

ROUNDING = 1e-5  # relative to the size of coordinates or values: text files keep six digits


class Face(NamedTuple):
    """`front` and `back` index the solid's values at each of the face's nodes. It is thin along `axis`."""

    mesh: Mesh
    front: np.ndarray
    back: np.ndarray
    axis: int


def face_of(mesh: Domain) -> Face | None:
    """None unless the points lie in pairs on two planes across one axis."""
    if not (isinstance(mesh, Mesh) and mesh.solid):
        return None
    heights = (mesh.points - mesh.points.min(0)) / np.ptp(mesh.points, axis=0)
    thin = np.flatnonzero((np.minimum(heights, 1 - heights) < ROUNDING).all(0))
    if len(thin) != 1:
        return None
    plane, in_front = np.delete(mesh.points, thin, 1), heights[:, thin[0]] < 0.5
    front, back, cells = np.flatnonzero(in_front), np.flatnonzero(~in_front), _polygons(plane, mesh.cells, in_front)
    distance, behind = scipy.spatial.KDTree(plane[back]).query(plane[front])
    if distance.max() > ROUNDING * np.ptp(plane) or (mesh.on_cells and len(cells) < len(mesh.cells)):
        return None
    names, cells = tuple(np.delete(mesh.names, thin).tolist()), np.where(cells >= 0, in_front.cumsum()[cells] - 1, -1)
    face = replace(mesh, points=plane[front], cells=cells, solid=False, names=names, units=mesh.units[:2])
    pairs = (np.arange(mesh.nodes),) * 2 if mesh.on_cells else (front, back[behind])
    return Face(face, pairs[0], pairs[1], int(thin[0]))


def _polygons(plane: np.ndarray, cells: np.ndarray, in_front: np.ndarray) -> np.ndarray:
    """Those that the cells have on the front. Their corners are put in order by their angle."""
    on_front = (cells >= 0) & in_front[cells]
    cells, on_front = (part[on_front.sum(1) > 2] for part in (cells, on_front))
    middle = (plane[cells] * on_front[..., None]).sum(1, keepdims=True) / on_front.sum(1)[:, None, None]
    x, y = np.moveaxis(plane[cells] - middle, -1, 0)
    order = np.where(on_front, np.arctan2(y, x), np.inf).argsort(1)
    return np.take_along_axis(np.where(on_front, cells, -1), order, 1)[:, : on_front.sum(1).max()]
