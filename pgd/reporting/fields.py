"""Pictures of fields, as tiles of one size, which a page can cut apart and wrap."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm

from pgd.data.marginal import marginal
from pgd.domain import Domain, Mesh
from pgd.errors import counted, listed, require
from pgd.inference import CaseResult
from pgd.reporting.coast import coastlines
from pgd.reporting.figures import BAND, LINE, NotebookFigure, plain
from pgd.reporting.views import View, aspect_ratio, shown_in, views_of

LEFT = 0.68  # a tile's margins in inches; here, room for the ticks and the label of y
RIGHT = 0.78  # for the colour bar and its numbers
BELOW = 0.48  # for the ticks and the label of x
ABOVE = 0.3  # for one line of title
LAND = "#c9c2b4"
SHOWN_SAMPLES = 3  # and as many of the data's cases, which fills a row of the page
MOST_EDGES = 5000  # a mesh with more triangles would be drawn as a grey smear


class Tiles:
    """Laid out by hand: automatic layout takes seconds for nine fields."""

    def __init__(self, grid: Domain, rows: int, columns: int, area: float = 4.4) -> None:
        self.grid, self.views = grid, views_of(grid)
        ratio = aspect_ratio(grid, self.views[0].extent, self.views[0].axes) if self.views else 2.4
        area *= max(ratio, 1)
        self.width, self.height = (area * ratio) ** 0.5, (area / ratio) ** 0.5
        above = ABOVE + 0.17 * (len(self.views) > 1)  # for a title's second line
        self.tile = np.ceil(10 * np.array([LEFT + self.width + RIGHT, BELOW + self.height + above])) / 10
        self.figure = NotebookFigure(tuple(self.tile * (columns, rows)))
        self.figure.tiles = rows, columns
        self._coast = coastlines(grid, self.views[0].extent) if self.views and self.views[0].axes == (0, 1) else None

    def draw(
        self, row: int, column: int, title: str, field: np.ndarray, bar: bool = True, view: int = 0, **scale: Any
    ) -> Any:
        """A map of the field in one of the `views`. NaN shows as land."""
        shown = self.views[view]
        axes, picture = self._framed(row, column, f"{title}\n{plain(shown.label)}".strip()), shown.picture(field)
        axes.imshow(picture, origin="lower", extent=shown.extent, aspect="auto", interpolation="nearest", **scale)
        self._outline(axes, shown, np.isnan(picture))
        across, up = map(self._label, shown.axes)
        axes.set(facecolor=LAND, xlim=shown.extent[:2], ylim=shown.extent[2:], xlabel=across, ylabel=up)
        if np.abs(shown.extent).max() >= 1e5:  # a common factor would stand in the title's way
            axes.ticklabel_format(style="plain", useOffset=False)
            axes.locator_params(nbins=3)
            axes.tick_params("y", labelrotation=90)
        if bar:
            colours = self._axes(row, column, LEFT + self.width + 0.06, 0.1)
            self.figure.colorbar(axes.images[0], cax=colours, format="%.4g")
            colours.locator_params(nbins=4)
            colours.tick_params(labelsize=8)
        return axes

    def line(self, row: int, column: int, title: str, field: np.ndarray, band: Sequence[np.ndarray] = ()) -> Any:
        """A field of one dimension, perhaps between the two edges of a `band`."""
        axes, x = self._framed(row, column, title), self.grid.positions()[:, 0].numpy()
        if band:
            axes.fill_between(x, *band, color=BAND, linewidth=0)
        axes.plot(x, field, color=LINE)
        axes.set(xlim=(x[0], x[-1]), xlabel=self._label(0))
        return axes

    def _outline(self, axes: Any, view: View, outside: np.ndarray) -> None:
        if self._coast is not None:
            axes.plot(*self._coast.T, color="white", linewidth=1.3, alpha=0.5)
            axes.plot(*self._coast.T, color="black", linewidth=0.5)
        elif outside.any() and not outside.all():
            axes.contour(outside, [0.5], colors="black", linewidths=0.5, origin="lower", extent=view.extent)

    def _label(self, axis: int) -> str:
        unit = ("°E", "°N")[axis] if self.grid.spherical and axis < 2 else self.grid.units[axis]
        return with_unit(self.grid.names[axis], unit)

    def _framed(self, row: int, column: int, title: str) -> Any:
        axes = self._axes(row, column, LEFT, self.width)
        axes.set_title(title, fontsize=10, y=1)
        axes.locator_params(nbins=4)
        axes.tick_params(labelsize=8)
        axes.xaxis.set_label_coords(0.5, -0.26 / self.height)
        axes.yaxis.set_label_coords(-0.48 / self.width, 0.5)
        return axes

    def _axes(self, row: int, column: int, left: float, width: float) -> Any:
        corner = self.tile * (column, self.figure.tiles[0] - 1 - row) + (left, BELOW)
        size = self.figure.get_size_inches()
        return self.figure.add_axes((*(corner / size), *((width, self.height) / size)))


def with_unit(name: str, unit: str | None) -> str:
    return plain(f"{name} ({unit})" if unit else name)


def colour_power(result: CaseResult, name: str) -> float:
    """Colours follow the square root of a field with only a lower bound, or its few peaks would leave the rest dark."""
    low, high = result.bounds.get(name, (None, None))
    return 0.5 if low is not None and high is None else 1.0


def field_panels(result: CaseResult, fields: Sequence[str] | None = None) -> NotebookFigure:
    """One row for each field and slice. Errors and standard deviations share a colour scale, as do all the values."""
    fields = [fields] if isinstance(fields, str) else fields or result.fields
    require(set(fields) <= set(result.fields), f"The fields to plot must be among {listed(result.fields)}.")
    views = range(len(views_of(result.grid)))
    if not views:
        return _line_panels(result, fields)
    quantiles = any(name in result.bounds for name in fields) and len(result.samples[fields[0]]) > 1
    maps = {name: _maps(result, name, quantiles) for name in fields}
    tiles = Tiles(result.grid, len(fields) * len(views), sum(map(len, maps[fields[0]])) + 1)
    for row, (name, view) in enumerate(product(fields, views)):
        label, (values, errors) = with_unit(name, result.units.get(name)), maps[name]
        picture = tiles.views[view].picture
        of_values, of_errors = (_finite([picture(field) for field in group.values()]) for group in (values, errors))
        scale = {"cmap": "viridis", "norm": PowerNorm(colour_power(result, name), of_values.min(), of_values.max())}
        widest = {"cmap": "magma", "vmin": 0, "vmax": np.quantile(of_errors, 0.999) or 1e-12}
        for column, (title, field) in enumerate({**values, **errors}.items()):
            tiles.draw(row, column, f"{label}: {title}", field, view=view, **(scale if title in values else widest))
        _draw_readings(tiles, row, view, result, name, scale)
    return tiles.figure


def sample_panels(result: CaseResult, dataset: Any = None) -> NotebookFigure:
    """One row a field: samples of the prior, then the first cases of a `FieldDataset`, in the same colours."""
    cases = [dataset.with_gaps(index) for index in range(min(SHOWN_SAMPLES, len(dataset)))] if dataset else []
    count = min(2 * SHOWN_SAMPLES - len(cases), len(result.samples[result.fields[0]]))
    tiles = Tiles(result.grid, len(result.fields), count + len(cases))
    for row, name in enumerate(result.fields):
        maps = {f"sample {number + 1}": result.samples[name][number] for number in range(count)}
        maps |= {f"data's case {number}": case[dataset.problem.fields.index(name)] for number, case in enumerate(cases)}
        values = _finite(list(maps.values()))
        for column, (title, field) in enumerate(maps.items()):
            title = f"{with_unit(name, result.units.get(name))}: {title}"
            if tiles.views:
                tiles.draw(row, column, title, field, vmin=values.min(), vmax=values.max())
            else:
                tiles.line(row, column, title, field)
    return tiles.figure


def _maps(result: CaseResult, name: str, quantiles: bool) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The values and the errors to show, by their titles."""
    values, errors = {"recovered": result.mean[name]}, {}
    if len(result.samples[name]) > 1:
        errors["standard deviation"] = result.std[name]
    if result.truth is not None:
        values["truth"], errors["error"] = result.truth[name], np.abs(result.mean[name] - result.truth[name])
    if quantiles:
        values["5 % quantile"], values["95 % quantile"] = map(marginal(result, name).quantile, (0.05, 0.95))
    return values, errors


def _finite(pictures: list[np.ndarray]) -> np.ndarray:
    values = np.array(pictures)
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)


def _draw_readings(tiles: Tiles, row: int, view: int, result: CaseResult, name: str, scale: dict[str, Any]) -> None:
    readings, domain = result.readings, result.grid
    here = (readings.field == result.fields.index(name)) & (shown_in(tiles.views, readings.points) == view)
    title = f"{with_unit(name, result.units.get(name))}: {counted(int(here.sum()), 'reading')}"
    if result.times and not here.any():  # any readings of it were at other times
        return
    blank = {"cmap": "Greys", "vmin": 0, "vmax": 1}
    axes = tiles.draw(row, tiles.figure.tiles[1] - 1, title, 0 * result.mean[name], False, view, **blank)
    if isinstance(domain, Mesh) and len(domain.names) == 2 and len(domain.cells) <= MOST_EDGES:
        points, corners, _ = domain.triangles()
        wraps = domain.spherical & (np.ptp(points[corners, 0], axis=1) > 180)
        axes.triplot(*points.T, corners[~wraps], color="0.8", linewidth=0.3, zorder=0.5)
    size = float(np.clip(4000 / max(here.sum(), 1), 1, 30))
    _scatter(axes, result, here, readings.points[:, tiles.views[view].axes], s=size, linewidths=0, **scale)


def _scatter(axes: Any, result: CaseResult, chosen: np.ndarray, places: np.ndarray, **style: Any) -> None:
    unused = chosen & (False if result.set_aside is None else result.set_aside)
    used = chosen & ~unused
    axes.scatter(*places[used].T, **{"c": result.readings.value[used], "zorder": 3, **style})
    axes.scatter(*places[unused].T, c="red", marker="x", s=30, zorder=3)


def _line_panels(result: CaseResult, fields: Sequence[str]) -> NotebookFigure:
    tiles, readings = Tiles(result.grid, len(fields), 1, area=8), result.readings
    for row, name in enumerate(fields):
        title = f"{with_unit(name, result.units.get(name))}: recovered, with its 90 % interval"
        axes = tiles.line(row, 0, title, result.mean[name], [*map(marginal(result, name).quantile, (0.05, 0.95))])
        if result.truth is not None:
            axes.plot(result.grid.positions()[:, 0].numpy(), result.truth[name], "k--", linewidth=1, label="truth")
        chosen = readings.field == result.fields.index(name)
        places = np.column_stack([readings.points, readings.value])
        _scatter(axes, result, chosen, places, c="black", s=12, label="readings")
        axes.legend(frameon=False, fontsize=8, loc="upper right")
    return tiles.figure
