"""Files and pictures on every kind of domain, from draws that are known."""

import json
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import pyvista
import xarray as xr

from pgd.domain import Curvilinear, Grid, Layered, Mesh, PointCloud, Rectilinear
from pgd.domain.base import ON_THE_GLOBE
from pgd.inference.cases import CaseResult, Readings
from pgd.outputs.files import file_names, write_files
from pgd.outputs.sequence import CaseSequence
from pgd.outputs.statistics import Request, plain_layout
from pgd.reporting import series, views
from pgd.reporting.coast import coastlines
from pgd.reporting.fields import field_panels

NAME = 'T<&"/é'
BENT = np.stack(np.meshgrid(np.arange(5.0), np.arange(4.0), indexing="ij"), -1) @ [[1, 0.3], [-0.2, 1]]
SQUARE, HALVES = np.array([[0.0, 0], [2, 0], [2, 1], [0, 1]]), np.array([[0, 1, 2], [0, 2, 3]])
BOX = np.vstack([np.column_stack([SQUARE, np.full(4, z)]) for z in (0, 0.5)])
DOMAINS = {
    "line": Rectilinear(np.array([0.0, 1, 3, 7])),
    "stretched": Rectilinear(np.array([0.0, 1, 3]), np.array([0.0, 2, 3, 7])),
    "curved": Curvilinear(BENT),
    "mesh": Mesh(SQUARE, HALVES),
    "cells": Mesh(SQUARE, HALVES, on_cells=True),
    "cloud": PointCloud(BENT.reshape(-1, 2)),
    "levels": Layered(Mesh(SQUARE, HALVES), np.array([0.0, 5, 20, 50])),
    "solid": Mesh(BOX, np.arange(8)[None], solid=True),
    "surface": Mesh(BOX, np.vstack([HALVES + 4, HALVES]), solid=False),
}


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch):
    monkeypatch.setattr(views, "PIXELS", 900)
    yield
    views.views_of.cache_clear()


def result_on(domain, index=0, time=None):
    """The mean is `x + 2 y + 3 z`, plus the index."""
    positions = domain.positions().numpy()
    mean = (positions @ [1, 2, 3][: positions.shape[1]] + index).reshape(domain.shape)
    draws = np.stack([mean + shift for shift in (-1, 1, -2, 2)]).astype(np.float32)
    readings = Readings(np.zeros(1, int), positions[:1], np.zeros(1), np.zeros(1))
    return CaseResult(index, f"run {index}", domain, (NAME,), readings, {NAME: draws}, None, {}, {}, time=time)


@pytest.mark.parametrize("kind", DOMAINS)
def test_files_on_any_domain(tmp_path, kind):
    domain = DOMAINS[kind]
    results, request = [result_on(domain, i) for i in range(2)], Request(domain, (NAME,), {}, plain_layout(domain))
    write_files(tmp_path, request, CaseSequence(results), results)
    written = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.*")}
    assert written == set(file_names(request, 2))
    out = xr.load_dataset(tmp_path / "predictions.nc")
    assert np.allclose(out['T<&"_é'], [result.mean[NAME] for result in results], atol=1e-6)
    assert out["case_name"].values.tolist() == ["run 0", "run 1"]
    assert all("long_name" in variable.attrs for variable in out.variables.values())
    if kind not in ("line", "stretched", "curved"):
        last = ElementTree.parse(tmp_path / "predictions.pvd").findall(".//DataSet")[1].get("file")
        mesh = meshio.read(tmp_path / last)
        values = mesh.cell_data[NAME][0] if kind == "cells" else mesh.point_data[NAME]
        assert np.array_equal(values, results[1].mean[NAME])
        series = pyvista.PVDReader(tmp_path / "predictions.pvd")
        series.set_active_time_point(1)
        assert series.number_time_points == 2 and np.array_equal(series.read()[0][NAME], values)


@pytest.mark.parametrize("kind", ["stretched", "curved", "mesh", "levels", "solid", "surface"])
def test_a_picture_shows_each_value_at_its_true_place(kind):
    for view in views.views_of(DOMAINS[kind]):
        picture = view.picture(result_on(DOMAINS[kind]).mean[NAME])
        left, right, bottom, top = view.extent
        row, column = (np.indices(picture.shape).T + 0.5).T / np.reshape(picture.shape, (2, 1, 1))
        depth = 0.5 if kind == "surface" else view.depth or 0
        expected = left + (right - left) * column + 2 * (bottom + (top - bottom) * row) + 3 * depth
        assert np.nanquantile(np.abs(picture - expected), 0.9) < 0.01
        assert np.isfinite(picture).mean() == pytest.approx(12.72 / (4.6 * 4.2) if kind == "curved" else 1, abs=0.03)


@pytest.mark.parametrize("kind, tiles", [("line", (1, 1)), ("cells", (1, 3)), ("levels", (3, 3))])
def test_panels_on_any_domain(kind, tiles):
    assert field_panels(result_on(DOMAINS[kind])).tiles == tiles


def test_a_bounded_field_shows_its_quantiles():
    result = result_on(Grid((4, 4)))
    result.bounds = {NAME: (-2.0, None)}
    shown = {axes.get_title(): axes for axes in field_panels(result).axes}
    assert shown[f"{NAME}: 5 % quantile"].images[0].get_array().min() == -2 and f"{NAME}: 95 % quantile" in shown


def test_a_day_that_is_dry_everywhere_is_drawn():
    result = result_on(Grid((4, 4)))
    result.bounds, result.samples[NAME][:] = {NAME: (0.0, None)}, 0
    image = field_panels(result).axes[0].images[0]
    assert np.isfinite(image.norm(0.0)) and image.to_rgba(np.zeros(1))[0, 3] == 1


@pytest.mark.parametrize("west", [-10.0, 350.0])
def test_the_coast_passes_cape_st_vincent(west):
    grid = Grid((8, 8), (14, 8), origin=(west, 36), units=ON_THE_GLOBE)
    coast = coastlines(grid, views.views_of(grid)[0].extent)
    assert np.nanmin(np.hypot(*(coast - [west + 1.0, 37.02]).T)) < 0.1
    assert np.nanmin(np.hypot(*(coast - [west + 6.3, 40.4]).T)) > 1  # Madrid


@pytest.mark.parametrize("domain", [Grid((60, 60)), Rectilinear(np.arange(3600.0))], ids=["map", "line"])
def test_a_long_series_keeps_to_its_size(monkeypatch, domain):
    monkeypatch.setattr(series, "BYTES", 100_000)
    rng, first = np.random.default_rng(0), result_on(domain)
    shown = series.Slider(first, [NAME], list(np.arange(300.0)))
    for _ in range(300):
        maps = dict.fromkeys(series.TITLES, rng.random(domain.shape))
        shown.add(1, {NAME: maps}, {(NAME, "area mean"): np.ones(4)})
    assert 70_000 < sum(len(film.frames) for film in shown.films.values()) <= 100_000
    assert len(json.dumps(shown.content()["slider"])) < 200_000
