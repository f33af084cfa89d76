"""The page of a placement."""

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

NUMBERED, LISTED = 30, 200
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
    rows = [
        [rank, *site, *errors]
        for rank, (site, errors) in enumerate(zip(placement.sites.values.tolist(), after, strict=True), 1)
    ]
    return Table(
        "The sites, and the RMS error to expect once each is added",
        ["sensor", *placement.grid.names, "field", *columns],
        rows,
    )


def write_placement(folder: Path, placement: Any, config: dict[str, Any]) -> None:
    table = site_table(placement)
    table.save(folder / "expected_error")
    Page(
        f"Where to put {counted(len(placement.sites), 'sensor')}",
        placement.warnings,
        {"sites": to_bytes(_maps(placement))},
        verdict(placement),
        [],
        {
            "Expected error against the number of sensors": [
                to_bytes(_curve(placement, name)) for name in placement.spread
            ]
        },
        placement.notes,
        config,
        [Table(table.title, table.columns, table.rows[:LISTED])],
        CAPTION,
    ).save(folder / "report.html")


def _maps(placement: Any) -> Figure:
    tiles, sites = Tiles(placement.grid, 1, len(placement.spread), area=11), placement.sites
    for column, (name, spread) in enumerate(placement.spread.items()):
        title = f"{with_unit(name, placement.units.get(name))}: standard deviation so far"
        axes = tiles.draw(0, column, title, spread, cmap="magma", vmin=0)
        axes.scatter(*placement.present.points.T, c="white", marker="s", s=14, edgecolors="black", linewidths=0.5)
        axes.scatter(sites["x"], sites["y"], c="cyan", s=22, edgecolors="black", linewidths=0.6)
        for rank, point in enumerate(sites[["x", "y"]].values[:NUMBERED], 1):
            outline = [withStroke(linewidth=2, foreground="black")]
            axes.annotate(
                rank, point, (3, 3), textcoords="offset points", color="white", fontsize=8, path_effects=outline
            )
    return tiles.figure


def _curve(placement: Any, name: str) -> Figure:
    figure = Figure((5, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(placement.expected_error[name], label="these sites")
    axes.plot(placement.random_error[name], label="random sites", color="grey")
    axes.set(
        xlabel="sensors added", ylabel=f"RMS error of {with_unit(name, placement.units.get(name))}", ylim=0, xlim=0
    )
    axes.locator_params("x", integer=True)
    axes.legend(frameon=False)
    return figure
