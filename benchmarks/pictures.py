"""Draws the pictures of the README and the docs, from fresh cases.

The ocean is drawn if its archive is given, as to `benchmarks.archives`.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import pgd
from benchmarks.archives import Archive
from benchmarks.common import fresh_cases
from pgd.inference.auto import choose_settings
from pgd.inference.engine import Engine
from pgd.reporting.fields import Tiles, field_panels
from pgd.reporting.figures import to_bytes
from pgd.storage.files import write_whole
from pgd.storage.presets import problem_names

IMAGES = Path("docs/images")


def problems() -> Figure:
    figure = Figure((13.6, 3.9), layout="constrained")
    for column, name in zip(figure.subplots(2, len(problem_names())).T, problem_names(), strict=True):
        dataset = fresh_cases(name)
        for axes, field in zip(column, (dataset.problem.inputs[0], dataset.problem.outputs[0]), strict=True):
            axes.imshow(dataset.head(1)[0][field][0].T, origin="lower")
            axes.set(xticks=[], yticks=[], title=f"{name}: {field}")
    return figure


def darcy_inverse() -> Figure:
    dataset = fresh_cases("darcy")
    case, truth = pgd.ObservedCases(dataset, "inverse")[0]
    (result,) = Engine(pgd.load_prior("darcy"), dataset.problem, choose_settings(dataset.problem, "inverse"))([case])
    result.truth = truth
    return field_panels(result)


def turbulence() -> Figure:
    dataset, prior = fresh_cases("kolmogorov"), pgd.load_prior("kolmogorov")
    case, truth = pgd.ObservedCases(dataset, "inverse", noise=1.0, layout="stride2")[0]
    (result,) = Engine(prior, dataset.problem, choose_settings(dataset.problem, "inverse", prior))([case])
    print(f"turbulence: {result.diagnostics['seconds_per_case']:.0f} s for {len(result.samples['w0'])} draws")
    tiles, readings = Tiles(prior.grid, 2, 3), case.readings.value.reshape(64, 64)
    fields = {"w0: truth": truth["w0"], "w0: a draw": result.samples["w0"][0], "w0: mean": result.mean["w0"]}
    for place, (title, field) in enumerate({**fields, "w: 64 x 64 readings, noise 1": readings}.items()):
        tiles.draw(*divmod(place, 3), title, field, cmap="RdBu_r", vmin=-15, vmax=15)
    errors = {"w0: standard deviation": result.std["w0"], "w0: error of the mean": abs(result.mean["w0"] - truth["w0"])}
    for column, (title, field) in enumerate(errors.items(), 1):
        tiles.draw(1, column, title, field, cmap="magma", vmin=0, vmax=5)
    return tiles.figure


def ocean(archive: Archive, count: int = 50) -> Figure:
    """The last test case, from the first random layout."""
    nodes, truth = archive.layouts(count)[0], archive.test[-1]
    lon, lat = archive.points[nodes].T
    posterior = pgd.recover(archive.prior, {"lon": lon, "lat": lat, archive.name: (truth + archive.mean)[nodes]})
    maps = np.full((2, *archive.inside.shape), np.nan)
    maps[:, archive.inside] = truth, archive.mean
    tiles = Tiles(archive.prior.grid, 2, 2)
    scale: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -8, "vmax": 8}
    readings = tiles.draw(0, 0, f"{count} readings, less the long-term mean (°C)", 0 * maps[0], **scale)
    readings.scatter(lon, lat, c=truth[nodes], s=30, edgecolors="black", linewidths=0.5, **scale)
    tiles.draw(0, 1, "recovered", posterior.mean[archive.name] - maps[1], **scale)
    tiles.draw(1, 0, "its standard deviation", posterior.std[archive.name], cmap="magma", vmin=0, vmax=1.5)
    tiles.draw(1, 1, "truth", maps[0], **scale)
    return tiles.figure


if __name__ == "__main__":
    write_whole(IMAGES / "problems.png", to_bytes(problems()))
    write_whole(IMAGES / "darcy-inverse.png", to_bytes(darcy_inverse()))
    write_whole(IMAGES / "turbulence.png", to_bytes(turbulence()))
    if sys.argv[1:]:
        write_whole(IMAGES / "ocean.png", to_bytes(ocean(Archive(sys.argv[1]))))
