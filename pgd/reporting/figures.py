"""Figures. They are built without pyplot, so no window opens and no global state changes."""

import io
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

if TYPE_CHECKING:
    from pgd.data.cases import CaseResult


class NotebookFigure(Figure):
    """Shows itself in a notebook even where pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return to_bytes(self)


def to_bytes(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return buffer.getvalue()


def to_image(figure: Figure) -> Image.Image:
    return Image.open(io.BytesIO(to_bytes(figure)))


def plain(text: str) -> str:
    """Users' text, kept from being read as matplotlib's mathematics."""
    return text.replace("$", r"\$")


def sample_sheet(samples: np.ndarray, fields: Sequence[str]) -> Figure:
    """`samples (draw, C, X, Y)`, one row a draw."""
    figure = Figure((1.5 * len(fields), 1.5 * len(samples) + 0.3), layout="constrained")
    for (row, column), axes in np.ndenumerate(figure.subplots(len(samples), len(fields), squeeze=False)):
        axes.imshow(samples[row, column].T, origin="lower")
        axes.set(xticks=[], yticks=[], title=plain(fields[column]) if row == 0 else "")
    return figure


def field_panels(result: "CaseResult", fields: Sequence[str] | None = None) -> Figure:
    """One row a field. Truth, readings and mean share a colour scale, as do error and spread."""
    fields = fields or result.fields
    titles = (
        ["truth", "readings", "mean", "error", "spread"] if result.truth is not None else ["readings", "mean", "spread"]
    )
    width, height = 1.9 * len(titles) + 2, 1.9 * len(fields) + 0.35
    figure = NotebookFigure((width, height))
    x, y = (result.grid.axis(axis).numpy() for axis in (0, 1))
    hx, hy = result.grid.spacing
    extent = (x[0] - hx / 2, x[-1] + hx / 2, y[0] - hy / 2, y[-1] + hy / 2)

    def place(left: float, row: int, size: float) -> Any:  # by hand: automatic layout takes seconds for nine fields
        return figure.add_axes(
            (left / width, (1.9 * (len(fields) - 1 - row) + 0.1) / height, size / width, 1.78 / height)
        )

    for row, name in enumerate(fields):
        maps = {"mean": result.mean[name], "spread": result.std[name]}
        if result.truth is not None:
            maps |= {"truth": result.truth[name], "error": np.abs(result.mean[name] - result.truth[name])}
        readings = result.readings.of(result.fields.index(name))
        left = 0.35
        for group, colours in (
            (titles[: titles.index("mean") + 1], "viridis"),
            (titles[titles.index("mean") + 1 :], "magma"),
        ):
            values = np.stack([maps[title] for title in group if title in maps])
            limits = (values.min(), values.max()) if colours == "viridis" else (0, np.quantile(values, 0.999) or 1e-12)
            scale = {"cmap": colours, "vmin": limits[0], "vmax": limits[1]}
            for title in group:
                axes = place(left, row, 1.78)
                if title in maps:
                    image = axes.imshow(maps[title].T, origin="lower", extent=extent, aspect="auto", **scale)
                elif len(readings):
                    size = float(np.clip(3000 / len(readings), 1, 25))
                    axes.scatter(*readings.points.T, c=readings.value, s=size, linewidths=0, **scale)
                else:
                    axes.text(0.5, 0.5, "none", ha="center", va="center", color="grey", transform=axes.transAxes)
                axes.set(xticks=[], yticks=[], xlim=extent[:2], ylim=extent[2:], title=title if row == 0 else "")
                axes.set_ylabel(plain(name) if title == titles[0] else "", fontsize=12)
                left += 1.88
            figure.colorbar(image, cax=place(left, row, 0.1), format="%.3g").ax.tick_params(labelsize=8)
            left += 0.82
    return figure


def ess_curves(curves: Mapping[str, Sequence[float]], title: str = "") -> Figure:
    figure = Figure((6.5, 3.2), layout="constrained")
    axes = figure.subplots()
    for label, curve in curves.items():
        axes.plot(np.arange(1, len(curve) + 1), curve, label=plain(label))
    axes.set(xlabel="step", ylabel="ESS / particles", ylim=(0, 1.05), title=plain(title))
    figure.legend(loc="outside right upper", fontsize=8, frameon=False)
    return figure


def error_against_time(series: Mapping[str, Sequence[tuple[float, float, float]]], title: str = "") -> Figure:
    """Each point is seconds a case, the error and its standard error, both as fractions."""
    figure = Figure((6.5, 3.2), layout="constrained")
    axes = figure.subplots()
    for number, (label, points) in enumerate(series.items()):
        seconds, error, spread = np.array(sorted(points)).T
        marker = "osD^v<>PX"[number % 9]
        axes.errorbar(seconds, 100 * error, 100 * spread, marker=marker, capsize=2, label=plain(label))
    axes.set(xscale="log", yscale="log", xlabel="seconds a case", ylabel="error (%)", title=plain(title))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "235" else "")
    figure.legend(loc="outside right upper", fontsize=8, frameon=False)
    return figure
