"""The page of a placement."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from pgd.errors import counted
from pgd.reporting.fields import Tiles, with_unit
from pgd.reporting.figures import to_bytes
from pgd.reporting.page import Page
from pgd.reporting.tables import Table
from pgd.reporting.views import shown_in, views_of

NUMBERED = 30  # sites that get their number on the map: more would hide it
LISTED = 200  # sites in the page's table; the CSV file has them all
CAPTION = "Numbers give the order. White squares are the sensors that were there, and grey lies outside the domain."


def verdict(placement: Any) -> str:
    count, parts = len(placement.sites), []
    for name, errors in list(placement.expected_error.items())[:3]:
        by_chance, unit = placement.random_error[name], f" {placement.units.get(name, '')}".rstrip()
        enough = np.flatnonzero(by_chance <= errors[-1])
        equal = f"about {enough[0]}" if len(enough) else f"more than {len(by_chance) - 1}"
        parts.append(f"of {name} to fall from {errors[0]:.3g} to {errors[-1]:.3g}{unit}, as with {equal} at random")
    return f"With {counted(count, 'new sensor')}, expect the RMS error {'; '.join(parts)}."


def site_table(placement: Any) -> Table:
    columns = [f"expected error of {name}" for name in placement.expected_error]
    after = zip(*(errors[1:].tolist() for errors in placement.expected_error.values()), strict=True)
    sites = zip(placement.sites.values.tolist(), after, strict=True)
    rows = [[rank, *site, *errors] for rank, (site, errors) in enumerate(sites, 1)]
    title = "The sites, and the RMS error to expect once each is added"
    return Table(title, ["sensor", *placement.grid.names, "field", *columns], rows)


def write_placement(folder: Path, placement: Any, config: dict[str, Any]) -> None:
    table = site_table(placement)
    table.save(folder / "expected_error")
    curves = [to_bytes(_curve(placement, name)) for name in placement.spread]
    Page(
        f"Where to put {counted(len(placement.sites), 'sensor')}",
        placement.warnings,
        {"sites": to_bytes(_maps(placement))},
        verdict(placement),
        [],
        {"Expected error against the number of sensors": curves},
        placement.notes,
        config,
        [Table(table.title, table.columns, table.rows[:LISTED])],
        CAPTION,
    ).save(folder / "report.html")


def _maps(placement: Any) -> Figure:
    views, sites = views_of(placement.grid), placement.sites.drop(columns="field").to_numpy(float)
    tiles = Tiles(placement.grid, len(views) or 1, len(placement.spread), area=11)
    for (column, (name, std)), row in product(enumerate(placement.spread.items()), range(len(views) or 1)):
        title = f"{with_unit(name, placement.units.get(name))}: standard deviation so far"
        if views:
            axes = tiles.draw(row, column, title, std, view=row, cmap="magma", vmin=0)
            present, new = (points[:, views[row].axes] for points in (placement.present.points, sites))
        else:
            axes, x = tiles.line(row, column, title, std), placement.grid.positions()[:, 0].numpy()
            present, new = (np.hstack([at, np.interp(at, x, std)]) for at in (placement.present.points, sites))
        present, here = present[shown_in(views, placement.present.points) == row], shown_in(views, sites) == row
        axes.scatter(*present.T, c="white", marker="s", s=14, edgecolors="black", linewidths=0.5, zorder=3)
        axes.scatter(*new[here].T, c="cyan", s=22, edgecolors="black", linewidths=0.6, zorder=3)
        style = {"color": "black", "fontsize": 8, "path_effects": [withStroke(linewidth=2, foreground="white")]}
        for at in np.flatnonzero(here[:NUMBERED]):
            axes.annotate(at + 1, new[at], (3, 3), textcoords="offset points", **style)
    return tiles.figure


def _curve(placement: Any, name: str) -> Figure:
    figure = Figure((5, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(placement.expected_error[name], label="these sites")
    axes.plot(placement.random_error[name], label="random sites", color="grey")
    label = with_unit(name, placement.units.get(name))
    axes.set(xlabel="sensors added", ylabel=f"RMS error of {label}", ylim=0, xlim=0)
    axes.locator_params("x", integer=True)
    axes.legend(frameon=False)
    return figure
