"""Draws `docs/images/series.png`: `python -m benchmarks.series_picture air_temperature.nc:1460`."""

import sys

import numpy as np
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure

from benchmarks.series import Archive

FIRST, TIMES, GAP, FORECAST, PLACE = 260, 56, slice(24, 31), 12, (270, 42.5)

if __name__ == "__main__":
    archive = Archive(sys.argv[1])
    times, node = archive.trained + FIRST + np.arange(TIMES + FORECAST), np.abs(archive.points - PLACE).sum(1).argmin()
    nodes = archive.nodes(101, 0)
    table = archive.table(np.delete(times[:TIMES], GAP), nodes[nodes != node][:100])
    dates = archive.dates[times].astype("datetime64[s]")
    mean, std = archive.moments(table, forecast=FORECAST)[..., node]
    half = 1.645 * std
    figure = Figure((9, 3), dpi=110, layout="constrained")
    axes = figure.subplots()
    for label, part in (("no readings", dates[GAP]), ("forecast", dates[TIMES:])):
        axes.axvspan(part[0], part[-1], color="0.93")
        axes.text(part[len(part) // 2], 0.94, label, ha="center", transform=axes.get_xaxis_transform())
    axes.fill_between(dates, mean - half, mean + half, alpha=0.25, linewidth=0, label="90 % interval")
    axes.plot(dates, mean, label="pgd")
    axes.plot(dates, archive.values[times, node], "k.", label="truth")
    axes.plot(dates, (archive.values - archive.anomalies)[times, node], ":", color="0.4", label="the date alone")
    axes.set(ylabel="air temperature (K)", xlim=dates[[0, -1]])
    axes.xaxis.set_major_formatter(DateFormatter("%d %b"))
    figure.legend(ncols=4, frameon=False, loc="outside lower center")
    figure.savefig("docs/images/series.png")
