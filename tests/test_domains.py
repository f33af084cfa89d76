"""Each kind of domain interpolates, measures and stores itself rightly, against closed forms and other libraries."""

import json
import pickle

import numpy as np
import pytest
import skfem
import torch

from pgd import PgdError
from pgd.domain import (
    Curvilinear,
    Grid,
    Layered,
    Mesh,
    PointCloud,
    ProjectedGrid,
    Projection,
    Rectilinear,
    pack_domain,
    same_domain,
    unpack_domain,
)
from pgd.domain.base import ON_THE_GLOBE

STRETCHED = np.linspace(0, 1, 9) ** 3
EVEN = np.linspace(0, 1, 7)


def of(mesh, **options):
    cells = mesh.t.T[:, [0, 1, 4, 2, 3, 5, 7, 6]] if len(mesh.t) == 8 else mesh.t.T
    return Mesh(mesh.p.T, cells, **options)


def bent(x, y):
    """The unit square, with its inner lines curved."""
    x, y = np.meshgrid(x, y, indexing="ij")
    return np.stack([x + 0.3 * x * (1 - x) * np.sin(5 * y), y + 0.3 * y * (1 - y) * x], -1)


def at(domain, field, points):
    nodes, weights = domain.stencil(torch.tensor(np.array(points), dtype=torch.float64))
    return np.where(weights.any(1), (np.ravel(field)[nodes.numpy()] * weights.numpy()).sum(1), np.nan)


UNIT = {
    "grid": Grid((5, 6)),
    "line": Rectilinear(STRETCHED),
    "stretched": Rectilinear(STRETCHED, EVEN),
    "curvilinear": Curvilinear(bent(STRETCHED, EVEN)),
    "triangles": of(skfem.MeshTri.init_tensor(np.linspace(0, 1, 30) ** 5, EVEN)),
    "quadrilaterals": of(skfem.MeshQuad.init_tensor(STRETCHED, EVEN)),
    "tetrahedra": of(skfem.MeshTet.init_tensor(STRETCHED, EVEN, EVEN)),
    "hexahedra": of(skfem.MeshHex.init_tensor(STRETCHED, EVEN, EVEN)),
    "levels": Layered(Grid((5, 6)), STRETCHED),
    "mesh with levels": Layered(of(skfem.MeshTri().refined(2)), STRETCHED),
}


@pytest.mark.parametrize("name", UNIT)
def test_a_linear_field_is_read_exactly_inside_and_not_at_all_outside(name):
    domain, rng = UNIT[name], np.random.default_rng(0)
    slope = rng.uniform(1, 2, len(domain.names))
    field, points = domain.positions().numpy() @ slope, rng.uniform(-0.2, 1.2, (600, len(slope)))
    inside, far = (np.abs(points - 0.5) <= 0.5).all(1), (np.abs(points - 0.5) > 0.501).any(1)
    values = at(domain, field, points)
    assert np.allclose(values[inside], points[inside] @ slope, atol=1e-3) and np.isnan(values[far]).all()
    found = domain.locate(points)
    assert not found.outside[inside].any() and found.outside[(np.abs(points - 0.5) > 0.67).any(1)].all()
    assert np.isfinite(at(domain, field, found.points[~found.outside])).all()
    assert domain.stencil(domain.positions()).nodes.flatten().tolist() == list(range(domain.nodes))
    assert domain.areas().numpy() @ field == pytest.approx(slope.sum() / 2, rel=0.01)
    assert [len(space) for space in domain.places()] == [domain.nodes] * 2


@pytest.mark.parametrize("domain", [*UNIT.values(), PointCloud(bent(EVEN, EVEN).reshape(-1, 2))], ids=str)
def test_a_domain_is_the_same_after_storing(domain):
    description, arrays = pack_domain(domain)
    again = unpack_domain(json.loads(json.dumps(description)), arrays)
    assert again == domain == pickle.loads(pickle.dumps(domain)) and again.describe_span() == domain.describe_span()
    assert sum(other == again for other in UNIT.values()) <= 1


def test_an_unknown_kind_is_not_imported_and_too_many_nodes_are_refused():
    with pytest.raises(PgdError, match="does not know"):
        unpack_domain({"kind": "os.system"})
    assert Grid((1440, 721)).nodes == 1440 * 721
    with pytest.raises(PgdError, match="2,097,152 nodes"):
        Grid((3600, 1800))


def test_single_precision_is_the_same_domain_and_a_shift_is_not():
    x = 4 + 0.1 * np.arange(9)
    assert same_domain(Rectilinear(x), Rectilinear(x.astype("f4")))
    assert not same_domain(Rectilinear(x), Rectilinear(x + 0.01))


@pytest.mark.parametrize(
    ("kind", "element"), [(skfem.MeshTri, skfem.ElementTriP1), (skfem.MeshQuad, skfem.ElementQuad1)]
)
def test_a_mesh_interpolates_as_its_finite_elements_do(kind, element):
    rng, mesh = np.random.default_rng(1), kind.init_tensor(EVEN, EVEN)
    mesh = kind(mesh.p + 0.2 * np.sin(np.pi * mesh.p) * np.sin(3 * mesh.p[::-1]), mesh.t)
    field, points = rng.standard_normal(mesh.nvertices), rng.uniform(0.01, 0.99, (50, 2))
    assert np.allclose(at(of(mesh), field, points), skfem.Basis(mesh, element()).probes(points.T) @ field)


def test_a_hole_is_outside_and_a_cell_holds_its_value():
    mesh = skfem.MeshTri().refined(5)
    mesh = mesh.remove_elements(mesh.elements_satisfying(lambda x: np.hypot(*(x - 0.5)) < 0.25))
    points = np.array([[0.5, 0.5], [0.6, 0.55], [0.1, 0.83], [1.001, 0.3], [np.nan, 0]])
    for domain in (of(mesh), of(mesh, on_cells=True), PointCloud(mesh.p.T)):
        assert domain.locate(points).outside.tolist() == [True, True, False, False, True]
        assert np.hypot(*(domain.triangles().points[domain.triangles().corners].mean(1) - 0.5).T).min() > 0.2
    assert of(mesh).locate(points).moved.tolist() == [False, False, False, True, False]
    assert at(of(mesh, on_cells=True), np.arange(mesh.nelements), points[2:3]) == mesh.element_finder()(*points[2:3].T)
    assert at(PointCloud(mesh.p.T), mesh.p[1], points[2:3]) == pytest.approx(0.83, abs=0.01)


def test_a_surface_in_space_is_told_from_a_solid():
    mesh = skfem.MeshQuad().refined(4)
    roof = Mesh(np.column_stack([*mesh.p, mesh.p[0] ** 2]), mesh.t.T)
    values = at(roof, mesh.p[1], [[0.3, 0.4, 0.09], [0.3, 0.4, 0.3]])
    assert not roof.solid and values[0] == pytest.approx(0.4) and np.isnan(values[1])


def test_a_curvilinear_globe_closes_across_the_date_line():
    lon, lat = np.meshgrid(np.arange(0.0, 360, 10), np.arange(-80.0, 81, 10), indexing="ij")
    points = np.stack([(lon + 0.2 * lat + 180) % 360 - 180, lat], -1)
    globe = Curvilinear(points, np.arange(36.0), np.arange(17.0), ("i", "j"), units=ON_THE_GLOBE)
    asked = np.array([[179.0, 3], [181, 3], [355, -2], [-5, -2]])
    values = at(globe, np.sin(np.deg2rad(points[..., 0])), globe.locate(asked, "lonlat").points)
    assert np.allclose(values, np.sin(np.deg2rad(asked[:, 0])), atol=0.005)
    assert np.allclose(globe.locate(np.array([[3, 9]]), "own").points, points[3, 9])
    assert globe.locate(np.array([[0, 89], [0, 170]])).outside.all()


def test_a_map_takes_longitudes_and_a_grid_in_metres_does_not():
    import pyproj

    utm = Projection(pyproj.CRS.from_epsg(32631).to_wkt(), 1000)
    grid = ProjectedGrid((5, 5), (200, 200), origin=(400, -100), units=("km", "km"), projection=utm)
    assert np.allclose(grid.locate(np.array([[3.0, 0]]), "lonlat").points, [[500, 0]])  # the zone's origin
    assert np.allclose(unpack_domain(*pack_domain(grid)).to_lonlat(np.array([[500.0, 0]])), [[3, 0]])
    with pytest.raises(PgdError, match="no grid mapping"):
        Grid((5, 5), (200, 200), units=("km", "km")).locate(np.array([[3.0, 0]]), "lonlat")
