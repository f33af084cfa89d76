"""A series on the page: maps under a time slider, and curves with their bands.

The browser paints the maps, from a byte for each node and time, under a picture that holds the axes and the coast.
"""

import base64
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import PowerNorm

from pgd.domain import Time, to_days, to_labels
from pgd.errors import counted
from pgd.inference import CaseResult
from pgd.reporting.fields import LAND, Tiles, colour_power, with_unit
from pgd.reporting.figures import bands_over_time, to_bytes
from pgd.reporting.views import View, views_of

BYTES = 5_000_000  # of all frames; a third more as text, which leaves the page under 10 MB even if they do not compress
FEWEST_NODES = 400  # rather than make a frame coarser than this, times are skipped
MOST_PIXELS = 100_000  # a little more than a tile shows
MOST_ROWS = 3  # of maps, which share the BYTES: trades fields shown against the detail of each
MOST_CURVES = 12  # trades places shown against the page's length
TITLES = {"mean": "recovered", "std": "standard deviation", "p05": "5 % quantile", "p95": "95 % quantile"}


@dataclass
class Film:
    """One map at each time. A frame has a byte for each of the `nodes`, which spans that frame's range."""

    nodes: np.ndarray
    frames: bytearray = field(default_factory=bytearray)
    ranges: list[tuple[float, float]] = field(default_factory=list)

    def add(self, values: np.ndarray) -> None:
        values = np.nan_to_num(values.ravel()[self.nodes].astype(float))
        low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
        self.frames += np.round((values - low) / ((high - low) or 1) * 255).astype(np.uint8).tobytes()
        self.ranges.append((float(f"{low:.7g}"), float(f"{high:.7g}")))


class Slider:
    """Takes in each of the `times` in order. The `first` result shows the domain, its mask and its kind of fields."""

    def __init__(self, first: CaseResult, fields: Sequence[str], times: Sequence[Time]) -> None:
        self.first, self.times, self.views = first, times, views_of(first.grid)
        self.rows = list(product(fields, range(len(self.views) or 1)))[:MOST_ROWS]
        films = sum(len(self._kinds(name)) for name, _ in self.rows)
        self.stride = math.ceil(len(times) * films * min(FEWEST_NODES, first.grid.nodes) / BYTES)
        most = min(MOST_PIXELS, BYTES // (films * len(times[:: self.stride])))
        self.pixels, self.films = {}, dict[tuple[str, int, str], Film]()
        for name, view in self.rows:
            nodes, self.pixels[name, view] = _sampled(first.mean[name], self.views[view] if self.views else None, most)
            self.films |= {(name, view, kind): Film(nodes) for kind in self._kinds(name)}
        self.readings: list[int] = []
        self.curves: dict[tuple[str, str], list[np.ndarray]] = {}

    def add(
        self, readings: int, maps: Mapping[str, Mapping[str, np.ndarray]], curves: Mapping[tuple[str, str], np.ndarray]
    ) -> None:
        """`curves` maps a field and a place to the mean, the standard deviation and the 5 and 95 % quantiles."""
        if len(self.readings) % self.stride == 0:
            for (name, _, kind), film in self.films.items():
                film.add(maps[name][kind])
        self.readings.append(readings)
        for key in list(curves)[:MOST_CURVES]:
            self.curves.setdefault(key, []).append(curves[key][[0, 2, 3]])

    def content(self, last: int | None = None) -> dict[str, Any]:
        """All that the page needs, for JSON. Times after the one numbered `last` are forecasts."""
        labels, last = (
            to_labels(self.times),
            int(max(np.flatnonzero(self.readings), default=0)) if last is None else last,
        )
        captions = [
            f"{label}: {counted(count, 'reading') if count else 'forecast' if at > last else 'no readings'}"
            for at, (label, count) in enumerate(zip(labels, self.readings, strict=True))
        ]
        curves = {
            f"{with_unit(name, self.first.units.get(name))}: {with_unit(place, None)}": np.array(values)
            for (name, place), values in self.curves.items()
        }
        colours = {name: matplotlib.colormaps[name](range(256), bytes=True).tolist() for name in ("viridis", "magma")}
        rows = [self._row(name, view) for name, view in self.rows]
        return {
            "curves": _text(to_bytes(bands_over_time(to_days(self.times), labels, curves, last))),
            "frames": [[tile.pop("frame") for tile in row["tiles"]] for row in rows],
            "stride": self.stride,
            "slider": {"captions": captions[:: self.stride], "colours": colours, "rows": rows},
        }

    def _kinds(self, name: str) -> tuple[str, ...]:
        quantiles = (name in self.first.bounds or not self.views) and len(self.first.samples[name]) > 1
        return ("mean", "p05", "p95") if quantiles else ("mean", "std")[: 1 + bool(self.views)]

    def _row(self, name: str, view: int) -> dict[str, Any]:
        films, pixels = {kind: self.films[name, view, kind] for kind in self._kinds(name)}, self.pixels[name, view]
        groups = [[kind] for kind in films] if self.views else [list(films)]
        row: dict[str, Any] = {"tiles": [self._tile(name, view, kinds, films) for kinds in groups]}
        if self.views:
            return row | {"height": len(pixels), "pixels": _packed(pixels[::-1].astype("<i4").tobytes())}
        x = self.first.grid.positions()[:, 0].numpy()
        return row | {"x": ((x[pixels] - x[0]) / np.ptp(x)).round(4).tolist()}

    def _tile(self, name: str, view: int, kinds: list[str], films: dict[str, Film]) -> dict[str, Any]:
        """The values share one scale over all times, and the standard deviations another."""
        errors = kinds == ["std"]
        ranges = np.concatenate([film.ranges for kind, film in films.items() if (kind == "std") == errors])
        low, high = 0.0 if errors else float(ranges.min()), float(ranges.max())
        high, colours = high if high > low else low + (abs(low) or 1), "magma" if errors else "viridis"
        tiles, mean = Tiles(self.first.grid, 1, 1, area=4.2), self.first.mean[name]
        title = f"{with_unit(name, self.first.units.get(name))}: {TITLES[kinds[0]]}"
        power = colour_power(self.first, name)
        if self.views:
            axes = tiles.draw(0, 0, title, mean, view=view, cmap=colours, norm=PowerNorm(power, low, high))
            axes.images[0].set_visible(False)
        else:
            axes = tiles.line(0, 0, title, mean * np.nan)
            axes.set_ylim(low, high)
        return {
            "frame": {
                "title": title,
                "png": _text(to_bytes(tiles.figure, transparent=True)),
                "box": [100 * float(share) for share in axes.get_position().bounds],
                "behind": LAND if self.views else "white",
            },
            "scale": [low, high],
            "colours": colours,
            "power": power,
            "films": [{"frames": _packed(films[kind].frames), "ranges": films[kind].ranges} for kind in kinds],
        }


def _sampled(mean: np.ndarray, view: View | None, most: int) -> tuple[np.ndarray, np.ndarray]:
    """No more than the `most` nodes, and for each pixel its place among them, or -1. A line's pixels are its nodes."""
    if view is None:
        nodes = np.flatnonzero(np.isfinite(mean))
        return (nodes[:: math.ceil(len(nodes) / most)],) * 2
    nearest = view.nearest(mean.shape)
    nearest = np.where(np.isfinite(mean.ravel()[nearest]), nearest, -1)
    for shrinking in min(1, math.sqrt(MOST_PIXELS / nearest.size)) * 0.9 ** np.arange(80):
        counts = np.ceil(shrinking * np.array(nearest.shape)).astype(int)
        lines = ((np.arange(count) + 0.5) * size / count for count, size in zip(counts, nearest.shape, strict=True))
        pixels = nearest[np.ix_(*(line.astype(int) for line in lines))]
        if len(nodes := np.flatnonzero(np.bincount(pixels[pixels >= 0]))) <= most:
            break
    return nodes, np.where(pixels >= 0, np.searchsorted(nodes, pixels), -1)


def _packed(content: bytes | bytearray) -> str:
    return _text(zlib.compress(content))


def _text(content: bytes) -> str:
    return base64.b64encode(content).decode()
