"""Meshes and curved grids, from each kind of file: the values, the nodes, and the way back to the file's dimensions."""

import json
import sys

import eccodes
import meshio
import numpy as np
import pyproj
import pytest
import rasterio
import scipy.io
import skfem
import torch
import xarray
from helpers import ROOT, stacked

import pgd
from pgd import FieldDataset, ObservedCases, PgdError, PgdWarning
from pgd.domain import Curvilinear, FileLayout, Grid, Layered, Mesh, PointCloud, ProjectedGrid, Projection, Rectilinear

PLATE = skfem.MeshTri.init_tensor(np.linspace(0, 2, 6) ** 2, np.linspace(1, 2, 5))
POINTS, TRIANGLES = PLATE.p.T, PLATE.t.T
RNG = np.random.default_rng(0)
T, FLOW = RNG.standard_normal((5, 30), np.float32), RNG.standard_normal((5, 30, 2), np.float32)
DAYS = np.datetime64("2021-03-01", "ns") + np.arange(5) * np.timedelta64(1, "D")
FIELD = ROOT.parent / "shared" / "inputs" / "field"


def written_back(dataset, path):
    """Through the stored layout and a file, as a prediction goes."""
    description, arrays = dataset.file_layout.pack()
    layout = FileLayout.unpack(json.loads(json.dumps(description, allow_nan=False)), arrays)
    cases = range(len(dataset))
    fields = dict(zip(dataset.problem.fields, np.stack([dataset.with_gaps(case) for case in cases], 1), strict=True))
    layout.dataset(fields, dataset.calendar and [dataset.time(case) for case in cases]).to_netcdf(path)
    return xarray.load_dataset(path)


def read_at(dataset, points, system=None):
    found = dataset.problem.grid.locate(points, system)
    nodes, weights = dataset.problem.grid.stencil(torch.from_numpy(found.points))
    assert not found.outside.any()
    return (dataset[0][0].flatten()[nodes] * weights).sum(1).numpy()


def folder(suffix, **options):
    def write(path):
        path.mkdir()
        for case in range(5):
            cells = [("line", TRIANGLES[:3, :2]), ("triangle", TRIANGLES)][suffix == "msh" :]
            values = {"T": T[case].astype(float), "flow": np.pad(FLOW[case], ((0, 0), (0, 1))).astype(float)}
            mesh = meshio.Mesh(np.pad(POINTS, ((0, 0), (0, 1))), cells, values)
            mesh.write(path / f"run_{3 * case}.{suffix}", **options)

    return write


def series(path):
    with meshio.xdmf.TimeSeriesWriter(path, data_format="XML") as writer:
        writer.write_points_cells(POINTS, [("triangle", TRIANGLES)])
        for case in range(5):
            writer.write_data(case / 2, {"T": T[case].astype(float), "flow": FLOW[case].astype(float)})


def ugrid(values=None):
    """Counted from one, with the corners first and a column of fill values."""
    topology = {"cf_role": "mesh_topology", "node_coordinates": "north east", "face_node_connectivity": "table"}
    table = np.pad(TRIANGLES + 1, ((0, 0), (0, 1)), constant_values=-9).T.astype("i4")
    described = {
        "net": ((), 0, topology | {"topology_dimension": 2, "face_dimension": "f"}),
        "table": (("k", "f"), table, {"start_index": 1, "_FillValue": -9, "cf_role": "face_node_connectivity"}),
        "east": ("n", POINTS[:, 0]),
        "north": ("n", POINTS[:, 1]),
    }
    values = values or {"T": (("time", "n"), T), "flow": (("time", "two", "n"), FLOW.swapaxes(1, 2))}
    return xarray.Dataset(described | values, {"time": DAYS})


MESHES = {
    "arrays.npz": lambda path: np.savez(path, points=POINTS, triangles=TRIANGLES, T=T, flow=FLOW),
    "every_case.npz": lambda path: np.savez(path, points=POINTS + 0 * FLOW, cells=TRIANGLES, T=T, flow=FLOW),
    "lists.npz": lambda path: np.savez(path, x=POINTS[:, 0], y=POINTS[:, 1], faces=TRIANGLES, T=T, flow=FLOW),
    "matlab.mat": lambda path: scipy.io.savemat(
        path, dict(nodes=POINTS.T, elements=TRIANGLES.T + 1.0, T=T.T, flow=FLOW)
    ),
    "tensors.pt": lambda path: torch.save(
        {key: torch.tensor(value) for key, value in dict(points=POINTS, cells=TRIANGLES, T=T, flow=FLOW).items()}, path
    ),
    "ugrid.nc": lambda path: ugrid().to_netcdf(path),
    "adcirc.nc": lambda path: (
        ugrid()
        .drop_vars(["net", "table"])
        .assign(element=(("f", "k"), TRIANGLES + 1))
        .rename(east="x", north="y")
        .to_netcdf(path)
    ),
    "vtu": folder("vtu"),
    "vtk": folder("vtk"),
    "xdmf": folder("xdmf"),
    "gmsh": folder("msh", file_format="gmsh22"),
    "gmsh4": folder("msh", file_format="gmsh"),
    "series.xdmf": series,
}


@pytest.mark.filterwarnings("error::pgd.errors.PgdWarning")
@pytest.mark.parametrize("name", MESHES)
def test_each_file_gives_the_same_mesh_and_components(tmp_path, name):
    MESHES[name](tmp_path / name)
    dataset = FieldDataset(tmp_path / name)
    mesh = dataset.problem.grid
    assert dataset.problem.fields == ("T", "flow_x", "flow_y") and "->" not in dataset.describe()
    assert np.array_equal(mesh.points, POINTS) and np.array_equal(mesh.blocks()[0][1], TRIANGLES)
    assert np.array_equal(stacked(dataset), [T, FLOW[..., 0], FLOW[..., 1]])
    assert np.array_equal(written_back(dataset, tmp_path / "out.nc")["T"], T)
    assert FieldDataset(tmp_path / "out.nc").problem.grid == mesh


def test_values_on_cells_on_layers_and_on_bare_points(tmp_path):
    on_cells = RNG.standard_normal((5, len(TRIANGLES), 3), np.float32)
    data = ugrid({"salt": (("time", "f", "depth"), on_cells)}).assign_coords(depth=[9.0, 2, 0])
    dataset = FieldDataset(data)
    centres = POINTS[TRIANGLES].mean(1) + 0.01
    assert isinstance(dataset.problem.grid, Layered) and dataset.problem.grid.base.on_cells
    assert np.allclose(read_at(dataset, np.column_stack([centres, 1 + 0 * centres[:, 0]])), on_cells[0, :, 1:].mean(1))
    out = written_back(dataset, tmp_path / "out.nc")
    assert (out.salt == data.salt).all() and out.salt.dims == data.salt.dims and out.salt.location == "face"
    cloud = xarray.Dataset({"T": (("time", "site"), T)}, {"lon": ("site", POINTS[:, 0]), "lat": ("site", POINTS[:, 1])})
    domain = FieldDataset(cloud).problem.grid
    assert isinstance(domain, PointCloud) and domain.spherical and np.array_equal(domain.points, POINTS)


@pytest.mark.parametrize("kind", [skfem.MeshTri2, skfem.MeshQuad2, skfem.MeshTet, skfem.MeshTet2, skfem.MeshHex])
def test_quadratic_and_solid_cells_fill_their_box(tmp_path, kind):
    from skfem.io.meshio import to_meshio

    mesh = to_meshio(kind().refined(1), encode_cell_data=False)
    mesh.point_data = {"u": mesh.points.sum(1)}
    mesh.write(tmp_path / "case.vtu")
    dataset, points = FieldDataset(tmp_path / "case.vtu"), RNG.random((200, mesh.points.shape[1]))
    assert np.allclose(read_at(dataset, points), points.sum(1), atol=2e-3) and dataset.problem.grid.areas().min() > 0


def test_different_meshes_are_refused_with_that_cause(tmp_path):
    MESHES["vtu"](tmp_path / "runs")
    meshio.Mesh(POINTS * 1.01, [("triangle", TRIANGLES)], {"T": T[0], "flow": FLOW[0]}).write(tmp_path / "runs/z.vtu")
    np.savez(tmp_path / "d.npz", points=POINTS + 0.01 * FLOW, cells=TRIANGLES, T=T)
    for name in ("runs", "d.npz"):
        with pytest.raises(PgdError, match="different meshes"):
            FieldDataset(tmp_path / name)
    (tmp_path / "cut.vtu").write_bytes((tmp_path / "runs/z.vtu").read_bytes()[:-200])
    with pytest.raises(PgdError, match="truncated"):
        FieldDataset(tmp_path / "cut.vtu")


def test_a_pattern_of_mesh_files_and_a_component_that_starts_at_zero(tmp_path):
    for case in range(5):
        values = {"shift / m": np.column_stack([FLOW[case], case * T[case]])}
        meshio.Mesh(np.pad(POINTS, ((0, 0), (0, 1))), [("triangle", TRIANGLES)], values).write(
            tmp_path / f"{3 * case}.vtu"
        )
    with pytest.raises(PgdError, match="only one has shift_m_z.*--fields"):
        FieldDataset(tmp_path)
    assert np.array_equal(
        stacked(FieldDataset(tmp_path / "*.vtu", "w=shift_m[2]"))[0], np.arange(5, dtype="f4")[:, None] * T
    )


def test_a_gmsh_text_file_is_one_case(tmp_path):
    mesh = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0 1 0\n$EndNodes\n"
    mesh += "$Elements\n1\n1 2 2 1 1 1 2 3\n$EndElements\n"
    view = '$NodeData\n1\n"T"\n1\n0.0\n3\n0\n1\n3\n1 5.0\n2 6.0\n3 7.0\n$EndNodeData\n'
    (tmp_path / "one.msh").write_text(mesh + view)
    (tmp_path / "two.msh").write_text(mesh + 2 * view)
    assert FieldDataset(tmp_path / "one.msh")[0].tolist() == [[5, 6, 7]]
    with pytest.raises(PgdError, match="several time steps"):
        FieldDataset(tmp_path / "two.msh")


@pytest.mark.parametrize("names", [("lon2d", "lat2d"), ("gridlon_0", "gridlat_0"), ("TLONG", "TLAT")])
def test_positions_with_no_attributes_are_known_by_name(names):
    row, column = np.indices((5, 6))
    points = np.stack([column + 0.4 * row, 40 + row + 0.1 * column], -1)
    positions = {name: (("p", "q"), points[..., axis]) for axis, name in enumerate(names)}
    dataset = FieldDataset(xarray.Dataset({"v": (("time", "p", "q"), T.reshape(5, 5, 6)), **positions}))
    assert np.allclose(read_at(dataset, points.reshape(-1, 2), "lonlat"), T[0])


def test_positions_of_sensors_or_of_cases_make_no_mesh(tmp_path):
    fields = RNG.standard_normal((12, 8, 8))
    for count in (8, 12):
        np.savez(tmp_path / "d.npz", u=fields, pos=RNG.random((count, 2)), readings=RNG.random((12, count)))
        assert FieldDataset(tmp_path / "d.npz").problem.grid == Grid((8, 8))


MAPS = {
    "lambert": (
        dict(
            grid_mapping_name="lambert_conformal_conic",
            standard_parallel=[33.0, 45.0],
            longitude_of_central_meridian=178.0,
            latitude_of_projection_origin=40.0,
        ),
        "km",
        1e3,
        100,
    ),
    "polar": (pyproj.CRS.from_epsg(3413).to_cf(), "m", 1, 1e5),
    "rotated": (
        dict(
            grid_mapping_name="rotated_latitude_longitude",
            grid_north_pole_longitude=-162.0,
            grid_north_pole_latitude=39.25,
        ),
        "degrees",
        1,
        2,
    ),
}


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("given", ["mapping", "positions", "both", "wrong mapping", "stretched"])
def test_a_map_is_read_by_true_positions_and_by_its_own(tmp_path, name, given):
    attrs, unit, scale, step = MAPS[name]
    x, y = step * (np.arange(7.0) ** (1.3 if given == "stretched" else 1) - 3.3), step * (2.2 - np.arange(6.0))
    own = np.stack(np.meshgrid(x, y), -1)
    to_true = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(attrs), "EPSG:4326", always_xy=True)
    true = np.stack(to_true.transform(*np.moveaxis(own * scale, -1, 0)), -1)
    values = RNG.standard_normal((5, 6, 7), np.float32)
    data = xarray.Dataset({"v": (("time", "b", "a"), values, {"units": "K"})}, {"time": DAYS})
    data = data.assign_coords(a=("a", x, {"units": unit, "axis": "X"}), b=("b", y, {"units": unit, "axis": "Y"}))
    if given != "positions":
        data["proj"] = ((), 0, pyproj.CRS.from_epsg(32631).to_cf() if given == "wrong mapping" else attrs)
        data.v.attrs["grid_mapping"] = "proj"
    if given not in ("mapping", "stretched"):
        data = data.assign_coords(lon=(("b", "a"), true[..., 0]), lat=(("b", "a"), true[..., 1]))
    data.to_netcdf(tmp_path / "d.nc")
    dataset = FieldDataset(tmp_path / "d.nc")
    kind = {"mapping": ProjectedGrid, "both": ProjectedGrid, "stretched": Rectilinear}.get(given, Curvilinear)
    assert type(dataset.problem.grid) is kind and dataset.problem.grid.own_names == ("a", "b")
    assert np.allclose(read_at(dataset, true.reshape(-1, 2), "lonlat"), values[0].ravel())
    assert np.allclose(read_at(dataset, own.reshape(-1, 2), "own"), values[0].ravel())
    out = written_back(dataset, tmp_path / "out.nc")
    assert out.v.equals(data.v) and out.v.attrs == data.v.attrs and set(out.variables) == set(data.variables)


@pytest.mark.parametrize("seed", range(8))
def test_positions_in_any_order_and_across_the_date_line(seed):
    rng, (row, column) = np.random.default_rng(seed), np.indices((5, 6))
    lon = xarray.Variable(("p", "q"), (355 + 2 * column + 0.4 * row) % 360 - 180, {"standard_name": "longitude"})
    lat = xarray.Variable(("p", "q"), 40.0 + row + seed % 2 * 0.1 * column, {"units": "degrees_north"})
    stored = {"aa": lon.transpose(*rng.permutation(["p", "q"])), "bb": lat.T if seed % 2 else lat[:, 0]}
    data = xarray.Dataset({"v": (("when", "p", "q"), T.reshape(5, 5, 6))}, {"when": DAYS})
    dataset = FieldDataset(data.transpose(*rng.permutation(["when", "p", "q"])).assign_coords(stored))
    points = np.column_stack([lon.values.ravel(), lat.values.ravel()])
    assert np.allclose(read_at(dataset, points, "lonlat"), T[0]) and "175 to 186.6" in dataset.describe()


def test_a_grid_that_moves_and_comes_back_is_refused(tmp_path):
    row, column = np.indices((6, 7))
    shift = np.array([0, 0, 0.1, 0, 0])[:, None, None]
    for bend in (0, 0.1):
        arrays = {"T2": T[:, :1, None] + row, "XLONG": column + bend * row + shift, "XLAT": row + 0 * shift}
        data = xarray.Dataset({key: (("Time", "south_north", "west_east"), value) for key, value in arrays.items()})
        with pytest.raises(PgdError, match="moves"):
            FieldDataset(data, "T2")
        still = FieldDataset(data.isel(Time=[0, 1]))
        assert still.problem.fields == ("T2",) and still.problem.grid.shape == (7, 6) and still.problem.grid.spherical


def test_lines_and_boxes(tmp_path):
    x, values = np.arange(30.0)[::-1] ** 2, RNG.standard_normal((5, 4, 6, 3), np.float32)
    np.savez(tmp_path / "line.npz", x=x, u=T)
    for given in (tmp_path / "line.npz", xarray.DataArray(T, {"time": DAYS, "depth": x}, name="u")):
        assert np.array_equal(read_at(FieldDataset(given), x[:, None]), T[0])
        assert np.array_equal(written_back(FieldDataset(given), tmp_path / "out.nc").u, T)
    np.savez(tmp_path / "box.npz", x=np.arange(4), y=np.arange(6), z=np.arange(3), u=values)
    box = FieldDataset(tmp_path / "box.npz")
    assert box.problem.grid == Layered(Grid((4, 6), (3, 5)), [0, 1, 2]) and np.array_equal(stacked(box), [values])
    assert np.array_equal(stacked(FieldDataset(tmp_path / "box.npz", "top=u[0]")), [values[..., 0]])


@pytest.mark.parametrize("layout", ["random", "even", "stride3"])
def test_readings_are_simulated_on_a_mesh(layout):
    case, truth = ObservedCases(FieldDataset(ugrid(), "T"), "joint", 10, layout=layout)[2]
    nodes = [POINTS.tolist().index(point) for point in case.readings.points.tolist()]
    assert len(set(nodes)) == 10 and np.array_equal(case.readings.value, T[2, nodes])
    assert case.time.isoformat() == "2021-03-03T00:00:00" and np.array_equal(truth["T"], T[2])


def test_a_footprint_gives_the_mean_over_its_box():
    x = np.linspace(0, 1, 101)
    dataset = FieldDataset(xarray.DataArray(np.tile(x**2, (3, 1)), {"case": range(3), "x": x}, name="u"))
    readings = ObservedCases(dataset, "joint", 1, layout="even", footprint=[0.6])[0][0].readings
    assert readings.value == pytest.approx(0.5**2 + 0.6**2 / 12, abs=1e-4) and readings.footprint == 0.6


class Doubling(pgd.Problem):
    inputs, outputs = ("a",), ("u",)

    def residual(self, fields, parameters):
        return fields["u"] - 2 * fields["a"]


@pytest.mark.filterwarnings("error:.*equation")
def test_a_users_problem_gets_the_mesh_or_the_mask(tmp_path):
    np.savez(tmp_path / "mesh.npz", points=POINTS, triangles=TRIANGLES, a=T, u=2 * T)
    assert FieldDataset(tmp_path / "mesh.npz", problem=f"{__name__}.Doubling").problem.grid == Mesh(POINTS, TRIANGLES)
    with pytest.raises(PgdError, match="regular grids"):
        FieldDataset(tmp_path / "mesh.npz", problem="poisson")
    a = np.where(np.eye(5, 6), np.nan, T.reshape(5, 5, 6))
    np.savez(tmp_path / "masked.npz", a=a, u=2 * a)
    problem = FieldDataset(tmp_path / "masked.npz", problem=f"{__name__}.Doubling").problem
    assert np.array_equal(problem.inside[1], np.eye(5, 6) == 0)
    np.savez(tmp_path / "wrong.npz", a=a, u=-a)
    with pytest.warns(PgdWarning, match="off its equation"):
        FieldDataset(tmp_path / "wrong.npz", problem=f"{__name__}.Doubling")


def test_geotiff_bands_are_cases_on_their_map(tmp_path):
    values = T.reshape(5, 5, 6).copy()
    values[:, 0, 0] = -9999
    corner = rasterio.Affine(1000, 0, 499_500, 0, -1000, 4500)
    with rasterio.open(tmp_path / "d", "w", "GTiff", 6, 5, 5, "EPSG:32631", corner, "float32", -9999) as file:
        file.write(values)
        file.descriptions = [str(day)[:10] for day in DAYS]
    dataset = FieldDataset(tmp_path / "d")
    assert read_at(dataset, np.array([[3.0, 0]]), "lonlat") == values[0, -1, 0]  # the zone's origin
    assert (~dataset.inside).sum() == 1 and dataset.label(4) == "2021-03-05"
    assert np.array_equal(written_back(dataset, tmp_path / "out.nc").band_data[:, 1:], values[:, 1:])


@pytest.mark.parametrize("scales", [[0.5] * 5, [0.5, 1, 2, 4, 8]])
def test_geotiff_bands_have_their_own_scales_and_a_mask(tmp_path, scales):
    stored, valid = np.arange(150, dtype="i2").reshape(5, 5, 6), np.arange(30).reshape(5, 6) > 3
    corner = rasterio.Affine(1000, 0, 499_500, 0, -1000, 4500)
    with rasterio.open(tmp_path / "d.tif", "w", "GTiff", 6, 5, 5, "EPSG:32631", corner, "int16") as file:
        file.write(stored)
        file.write_mask(valid)
        file.scales, file.offsets = scales, scales
    expected = np.where(valid, (stored + 1) * np.reshape(scales, (5, 1, 1)), np.nan)
    read = stacked(FieldDataset(tmp_path / "d.tif"))[0]
    assert np.array_equal(read, expected[:, ::-1].swapaxes(1, 2), equal_nan=True)


def write_grib(path, days, *kinds):
    """The values of each kind of message are its number."""
    with path.open("wb") as file:
        for day, number in np.ndindex(days, len(kinds)):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            eccodes.codes_set_key_vals(message, {"dataDate": 20210301 + day, "dataTime": 0} | kinds[number])
            eccodes.codes_set_values(message, np.full(16 * 31, float(number)))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


@pytest.mark.parametrize("days", [1, 2])
def test_grib_fields_keep_their_own_levels_and_steps(tmp_path, days):
    levels = {"typeOfLevel": "isobaricInhPa", "level": 850}, {"typeOfLevel": "surface"}
    dataset = FieldDataset(write_grib(tmp_path / "a.grib2", days, *({"shortName": "t"} | one for one in levels)))
    assert dataset.problem.fields == ("t", "t_surface") and dataset[0][:, 0, 0].tolist() == [0, 1]
    path = write_grib(tmp_path / "b.grib2", days, {"shortName": "2t", "step": 0}, {"shortName": "10u", "step": 12})
    assert [FieldDataset(path, name).time(days - 1).hour for name in ("t2m", "u10")] == [0, 12]
    with pytest.raises(PgdError, match="different times.*--fields"):
        FieldDataset(path)


def test_a_map_takes_degrees_from_greenwich_whatever_its_own_are():
    paris, on_map = np.array([[2.3522, 48.8566]]), [[601_152, 2_428_696]]  # EPSG:27572 counts grads from Paris
    projection = Projection(pyproj.CRS.from_epsg(27572).to_wkt())
    assert np.allclose(projection.from_lonlat(paris), on_map, 0, 10)
    assert np.allclose(projection.to_lonlat(np.array(on_map)), paris, 0, 1e-4)
    mars = Projection(pyproj.CRS.from_user_input("IAU_2015:49910").to_wkt())
    assert np.allclose(mars.from_lonlat(np.array([[1.0, 0]])), [[np.deg2rad(3_396_190), 0]])


def test_grib_forecasts_are_cases_at_their_valid_times(tmp_path):
    with (tmp_path / "d.grib2").open("wb") as file:
        for case, name in np.ndindex(4, 2):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            keys = {
                "shortName": ["2t", "10u"][name],
                "dataDate": 20210301 + case // 2,
                "dataTime": 0,
                "step": case % 2 * 6,
            }
            eccodes.codes_set_key_vals(message, keys)
            eccodes.codes_set_values(message, np.arange(16 * 31.0) + case + 10 * name)
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    dataset = FieldDataset(tmp_path / "d.grib2")
    assert set(dataset.problem.fields) == {"t2m", "u10"} and dataset.label(3) == "2021-03-02T06:00"
    assert dataset[3][dataset.problem.fields.index("t2m"), 2, -1] == 5 and dataset.problem.grid.spherical
    assert [path.name for path in tmp_path.iterdir()] == ["d.grib2"]


@pytest.mark.parametrize(
    ("head", "module", "extra"), [(b"GRIB\0\0\0\2", "cfgrib", "grib"), (b"II*\0", "rioxarray", "geotiff")]
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, head, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "d.dat").write_bytes(head + bytes(99))
    with pytest.raises(PgdError, match=rf"pgd\[{extra}\]"):
        FieldDataset(tmp_path / "d.dat")


@pytest.mark.skipif(not FIELD.is_dir(), reason="needs the files from the field")
@pytest.mark.parametrize("name", ["curvilinear", "indexed", "rotated", "projected"])
def test_the_curved_grids_from_the_field(name):
    right, dataset = np.load(FIELD / f"{name}.right.npz"), FieldDataset(FIELD / f"{name}.nc")
    points = np.column_stack([right["lon"].ravel(), right["lat"].ravel()])
    assert np.allclose(read_at(dataset, points, "lonlat"), right["archive"][0].ravel())
