"""Flat pictures of any domain. Each pixel is interpolated as a reading there would be, in the cell that holds it."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw

from pgd.domain import Domain, Grid, Layered, Mesh

PIXELS = 90_000  # about as many as a tile has
MOST_SLICES = 3  # each takes a row of tiles: trades depths shown against the page's length


@dataclass
class View:
    """The rectangle `extent` of the coordinates `axes`. A slice lies at `depth` on the third, as its `label` says.

    Pixel `(row, column)`, counted from the lower left, is the sum of its `weights` times the field at its flat `nodes`.
    A regular grid has neither, and is its own picture. Of a field with levels, a view shows that `level`.
    """

    extent: tuple[float, ...]
    axes: tuple[int, ...] = (0, 1)
    nodes: np.ndarray | None = None
    weights: np.ndarray | None = None
    level: int | None = None
    depth: float | None = None
    label: str = ""

    def picture(self, field: np.ndarray) -> np.ndarray:
        """`(row, column)`; NaN outside the domain, and where the nodes that are masked have most of the weight."""
        field = field if self.level is None else field[..., self.level]
        if self.nodes is None or self.weights is None:
            return field.T
        values = field.ravel()[self.nodes]
        weights = self.weights * np.isfinite(values)
        total = weights.sum(2)
        return (weights * np.nan_to_num(values)).sum(2) / np.where(total >= 0.5, total, np.nan)

    def nearest(self, shape: tuple[int, ...]) -> np.ndarray:
        """For each pixel, the flat index of its main node in a field of this shape, or -1 if it has none."""
        indices = np.arange(np.prod(shape)).reshape(shape)
        indices = indices if self.level is None else indices[..., self.level]
        if self.nodes is None or self.weights is None:
            return indices.T
        main = np.take_along_axis(self.nodes, self.weights.argmax(2)[..., None], 2)[..., 0]
        return np.where(self.weights.any(2), indices.ravel()[main], -1)


@lru_cache(1)
def views_of(domain: Domain) -> list[View]:
    """One for a plane or a surface, and a few slices for levels or a solid. A line has none."""
    if isinstance(domain, Layered):
        (base,) = views_of(domain.base)
        levels = np.unique(np.linspace(0, len(domain.levels) - 1, MOST_SLICES).round().astype(int)).tolist()
        return [_at_depth(replace(base, level=level), domain, domain.levels[level]) for level in levels]
    if isinstance(domain, Grid):
        ends = [(domain.axis(i)[0] - step / 2, domain.axis(i)[-1] + step / 2) for i, step in enumerate(domain.spacing)]
        return [View(tuple(float(end) for pair in ends for end in pair))]
    if len(domain.names) < 3:
        return [_plane(domain, (0, 1))] if len(domain.names) == 2 else []
    low, high = domain.bounds()
    thinnest = 2 - int(np.argmin((high - low)[::-1]))
    axes = tuple(axis for axis in range(3) if axis != thinnest)
    if isinstance(domain, Mesh) and not domain.solid:
        return [_surface(domain, axes, thinnest)]
    depths = np.unique(low[thinnest] + (high - low)[thinnest] * (np.arange(MOST_SLICES) + 0.5) / MOST_SLICES)
    return [_at_depth(_plane(domain, axes, depth), domain, depth) for depth in depths]


def shown_in(views: list[View], points: np.ndarray) -> np.ndarray:
    """The number of the slice that is nearest to each point."""
    if len(views) < 2:
        return np.zeros(len(points), int)
    return np.abs(points[:, [3 - sum(views[0].axes)]] - [view.depth for view in views]).argmin(1)


def aspect_ratio(domain: Domain, extent: tuple[float, ...], axes: tuple[int, ...]) -> float:
    """Width over height: the true one, within limits, if both axes have one unit."""
    if not (domain.spherical or domain.units[axes[0]] == domain.units[axes[1]]):
        return 1.0
    return float(np.clip((extent[1] - extent[0]) / (extent[3] - extent[2]), 0.5, 2.4))


def _at_depth(view: View, domain: Domain, depth: float) -> View:
    axis = 3 - sum(view.axes)
    return replace(view, depth=depth, label=f"{domain.names[axis]} = {depth:.4g} {domain.units[axis]}".strip())


def _pixels(domain: Domain, axes: tuple[int, ...]) -> tuple[tuple[float, ...], np.ndarray]:
    """The extent, and the pixels' centres `(row, column, 2)`."""
    low, high = (end[list(axes)] for end in domain.bounds())
    extent = low[0], high[0], low[1], high[1]
    ratio = aspect_ratio(domain, extent, axes)
    counts = round((PIXELS * ratio) ** 0.5), round((PIXELS / ratio) ** 0.5)
    lines = (start + (end - start) * (np.arange(n) + 0.5) / n for start, end, n in zip(low, high, counts, strict=True))
    return extent, np.stack(np.meshgrid(*lines), -1)


def _plane(domain: Domain, axes: tuple[int, ...], depth: float = 0.0) -> View:
    extent, centres = _pixels(domain, axes)
    points = np.full((centres[..., 0].size, len(domain.names)), depth)
    points[:, axes] = centres.reshape(-1, 2)
    nodes, weights = (part.numpy().reshape(*centres.shape[:2], -1) for part in domain.stencil(torch.from_numpy(points)))
    return View(extent, axes, nodes, weights)


def _surface(mesh: Mesh, axes: tuple[int, ...], towards: int) -> View:
    """A curved surface, seen from the far end of the axis `towards`. Nearer triangles are painted over the others."""
    extent, centres = _pixels(mesh, axes)
    points, corners, cells = mesh.triangles()
    flat: Any = (points[:, axes] - centres[0, 0]) / (centres[1, 1] - centres[0, 0])
    image = Image.new("I", centres.shape[1::-1], -1)
    canvas = ImageDraw.Draw(image)
    for triangle in np.argsort(points[corners, towards].sum(1)).tolist():
        canvas.polygon(flat[corners[triangle]].round().ravel().tolist(), triangle)
    front = np.asarray(image)
    seen = (front >= 0)[..., None]
    if cells is not None:
        return View(extent, axes, cells[front][..., None], 1.0 * seen)
    # A corner's weight is the area of the triangle that the pixel makes with the other two.
    arms = points[:, axes][corners[front]] - centres[:, :, None]
    one, other = np.roll(arms, 1, 2), np.roll(arms, 2, 2)
    areas = np.abs(one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]) + 1e-300
    return View(extent, axes, corners[front], seen * areas / areas.sum(2, keepdims=True))
