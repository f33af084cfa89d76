"""Figures. They are built without pyplot, so no window opens and no global state changes."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from PIL import Image


class NotebookFigure(Figure):
    """Shows itself in a notebook even where pyplot was never imported."""

    tiles = (1, 1)
    """Its rows and columns, if it is made of tiles."""

    def _repr_png_(self) -> bytes:
        return to_bytes(self)


def to_bytes(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(
        buffer, format="png", dpi=100, metadata={"tiles": " ".join(map(str, getattr(figure, "tiles", (1, 1))))}
    )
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
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "235" else "")
    figure.legend(loc="outside right upper", fontsize=8, frameon=False)
    return figure
