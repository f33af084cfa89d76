"""Pictures of fields, as tiles of one size, which a page can cut apart and wrap."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pgd.data.cases import CaseResult
from pgd.errors import counted
from pgd.pdes import Grid
from pgd.reporting.figures import NotebookFigure, plain

LEFT, RIGHT, BELOW, ABOVE = 0.68, 0.78, 0.48, 0.3
"""A tile's margins, in inches."""
LAND = "#c9c2b4"


class Tiles:
    """Laid out by hand: automatic layout takes seconds for nine fields."""

    def __init__(self, grid: Grid, rows: int, columns: int, area: float = 4.4) -> None:
        self.grid = grid
        ratio = (
            float(np.clip(grid.size[0] / grid.size[1], 0.5, 2.4))
            if grid.units[0] == grid.units[1] or grid.spherical
            else 1
        )
        area *= max(ratio, 1)
        self.width, self.height = (area * ratio) ** 0.5, (area / ratio) ** 0.5
        self.tile = np.ceil(10 * np.array([LEFT + self.width + RIGHT, BELOW + self.height + ABOVE])) / 10
        self.figure = NotebookFigure(tuple(self.tile * (columns, rows)))
        self.figure.tiles = rows, columns
        x, y = (grid.axis(axis).numpy() for axis in (0, 1))
        hx, hy = grid.spacing
        self.extent = (x[0] - hx / 2, x[-1] + hx / 2, y[0] - hy / 2, y[-1] + hy / 2)

    def draw(self, row: int, column: int, title: str, field: np.ndarray, bar: bool = True, **scale: Any) -> Any:
        """NaN shows as land."""
        axes = self._axes(row, column, LEFT, self.width)
        image = axes.imshow(
            field.T, origin="lower", extent=self.extent, aspect="auto", interpolation="nearest", **scale
        )
        units = ("°E", "°N") if self.grid.spherical else self.grid.units
        labels = [with_unit(name, unit) for name, unit in zip(self.grid.names, units, strict=True)]
        axes.set(facecolor=LAND, xlim=self.extent[:2], ylim=self.extent[2:], xlabel=labels[0], ylabel=labels[1])
        axes.set_title(title, fontsize=10, y=1)
        axes.locator_params(nbins=4)
        axes.tick_params(labelsize=8)
        axes.xaxis.set_label_coords(0.5, -0.26 / self.height)
        axes.yaxis.set_label_coords(-0.48 / self.width, 0.5)
        if bar:
            colours = self._axes(row, column, LEFT + self.width + 0.06, 0.1)
            self.figure.colorbar(image, cax=colours, format="%.3g")
            colours.locator_params(nbins=4)
            colours.tick_params(labelsize=8)
        return axes

    def _axes(self, row: int, column: int, left: float, width: float) -> Any:
        corner = self.tile * (column, self.figure.tiles[0] - 1 - row) + (left, BELOW)
        size = self.figure.get_size_inches()
        return self.figure.add_axes((*(corner / size), *((width, self.height) / size)))


def with_unit(name: str, unit: str | None) -> str:
    return plain(f"{name} ({unit})" if unit else name)


def field_panels(result: CaseResult, fields: Sequence[str] | None = None) -> NotebookFigure:
    """One row a field. Mean, truth and readings share a colour scale, as do error and spread."""
    fields = fields or result.fields
    tiles = Tiles(result.grid, len(fields), 3 if result.truth is None else 5)
    for row, name in enumerate(fields):
        label, mean = with_unit(name, result.units.get(name)), result.mean[name]
        values, errors = {"recovered": mean}, {"standard deviation": result.std[name]}
        if result.truth is not None:
            values["truth"], errors["error"] = result.truth[name], np.abs(mean - result.truth[name])
        shown = np.stack(list(values.values()))
        scale = {"cmap": "viridis", "vmin": np.nanmin(shown), "vmax": np.nanmax(shown)}
        widest = {"cmap": "magma", "vmin": 0, "vmax": np.nanquantile(np.stack(list(errors.values())), 0.999) or 1e-12}
        for column, (title, field) in enumerate({**values, **errors}.items()):
            tiles.draw(row, column, f"{label}: {title}", field, **(scale if title in values else widest))
        own = result.readings.field == result.fields.index(name)
        aside = own & (False if result.set_aside is None else result.set_aside)
        title = f"{label}: {counted(int(own.sum()), 'reading')}"
        axes = tiles.draw(row, column + 1, title, 0 * mean, False, cmap="Greys", vmin=0, vmax=1)
        used, size = result.readings.select(own & ~aside), float(np.clip(4000 / max(own.sum(), 1), 1, 30))
        axes.scatter(*used.points.T, c=used.value, s=size, linewidths=0, **scale)
        axes.scatter(*result.readings.points[aside].T, c="red", marker="x", s=30)
    return tiles.figure
