"""Figures. They are built without pyplot, so no window opens and no global state changes."""

import io
from collections.abc import Mapping, Sequence
from typing import get_args

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from pgd.commands.sampler import SamplerName

DASHES = ("-", "--", ":", "-.")
LINE = "#1f5c9e"
BAND = "#c3d8ee"


class NotebookFigure(Figure):
    """Shows itself in a notebook even where pyplot was never imported."""

    tiles = (1, 1)  # its rows and columns, if it is made of tiles

    def _repr_png_(self) -> bytes:
        return to_bytes(self)


def to_bytes(figure: Figure, transparent: bool = False) -> bytes:
    buffer, tiles = io.BytesIO(), " ".join(map(str, getattr(figure, "tiles", (1, 1))))
    figure.savefig(buffer, format="png", dpi=100, transparent=transparent, metadata={"tiles": tiles})
    return buffer.getvalue()


def to_image(figure: Figure) -> Image.Image:
    return Image.open(io.BytesIO(to_bytes(figure)))


def plain(text: str) -> str:
    """Users' text, kept from being read as matplotlib's mathematics."""
    return text.replace("$", r"\$")


def sample_sheet(samples: np.ndarray, cases: np.ndarray, fields: Sequence[str]) -> Figure:
    """One row a field: the `samples (draw, C, X, Y)`, and then training `cases`, in the same colours."""
    both, titles = np.concatenate([samples, cases]), ["sample"] * len(samples) + ["training case"] * len(cases)
    figure = Figure((1.5 * len(both), 1.5 * len(fields) + 0.3), layout="constrained")
    for (row, column), axes in np.ndenumerate(figure.subplots(len(fields), len(both), squeeze=False)):
        axes.imshow(both[column, row].T, origin="lower", vmin=np.nanmin(both[:, row]), vmax=np.nanmax(both[:, row]))
        axes.set(xticks=[], yticks=[], title=titles[column] * (row == 0), ylabel=plain(fields[row]) * (column == 0))
    return figure


def bands_over_time(days: np.ndarray, labels: Sequence[str], curves: Mapping[str, np.ndarray], last: int) -> Figure:
    """Each curve is `(time, 3)`: the mean and its band's edges. Times after the one numbered `last` are forecasts."""
    figure, steps = NotebookFigure((10, 1.9 * len(curves))), np.diff(days)
    figure.tiles = len(curves), 1
    gaps = np.flatnonzero(steps > 3 * np.median(steps)) + 1  # no line is drawn across these
    x, ticks = np.insert(days, gaps, np.nan), np.linspace(days[0], days[-1], 6)
    nearest = np.unique(np.abs(days[:, None] - ticks).argmin(0))
    for row, (title, curve) in enumerate(curves.items()):
        axes = figure.add_axes((0.08, (len(curves) - row - 0.84) / len(curves), 0.86, 0.67 / len(curves)))
        mean, low, high = np.insert(curve, gaps, np.nan, 0).T
        axes.fill_between(x, low, high, color=BAND, linewidth=2 * (len(days) < 100))
        axes.plot(x, mean, color=LINE, linewidth=1, marker="." if len(days) < 100 else "")
        if last + 1 < len(days):
            axes.axvspan(days[last], days[-1], color="0.9", zorder=0)
        axes.set_title(title, fontsize=10, loc="left", y=1)
        axes.set_xticks(days[nearest], [labels[at] for at in nearest])
        axes.tick_params(labelsize=8)
        axes.margins(x=0.01)
    return figure


def sampler_colour(label: str) -> str:
    """The same in every figure. A label starts with the sampler's name."""
    names, name = get_args(SamplerName), label.partition(" ")[0]
    return f"C{names.index(name) if name in names else len(names)}"


def ess_curves(curves: Mapping[str, Sequence[float]], title: str = "") -> Figure:
    figure = Figure((6.5, 3.2), layout="constrained")
    axes = figure.subplots()
    earlier: list[str] = []
    for label, curve in curves.items():
        colour = sampler_colour(label)
        dashes = DASHES[earlier.count(colour) % len(DASHES)]  # tells a sampler's variants apart
        axes.plot(np.arange(1, len(curve) + 1), curve, color=colour, linestyle=dashes, label=plain(label))
        earlier.append(colour)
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
        axes.errorbar(
            seconds,
            100 * error,
            100 * spread,
            marker=marker,
            color=sampler_colour(label),
            capsize=2,
            label=plain(label),
        )
    axes.set(xscale="log", yscale="log", xlabel="seconds a case", ylabel="error (%)", title=plain(title))
    for axis, set_scale in ((axes.xaxis, axes.set_xscale), (axes.yaxis, axes.set_yscale)):
        low, high = axis.get_view_interval()
        if high < 10 * low:  # a logarithmic axis this short may have no label near its points
            set_scale("linear")
        else:
            axis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "235" else "")
        axis.set_major_formatter("{x:g}")
    figure.legend(loc="outside right upper", fontsize=8, frameon=False)
    return figure
