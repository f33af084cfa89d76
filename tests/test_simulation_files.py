"""What solvers and benchmarks do to their files, under random names, sizes and orders, changes nothing that is read."""

import json
import sys

import h5py
import meshio
import numpy as np
import pyarrow
import pytest
import pyvista
import scipy.io
import torch
from helpers import stacked
from vtkmodules.vtkFiltersParallel import vtkExtractUnstructuredGridPiece
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from pgd import FieldDataset, PgdError
from pgd.data.tables.sensors import read_sensors
from pgd.domain import Grid

seeded = pytest.mark.parametrize("seed", range(3))


class Run:
    """Two fields that are linear in space, so that any mesh of them interpolates exactly."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.names = rng.permutation(["T", "phi", "p", "Conc"])[:2].tolist()
        self.times = rng.uniform(0.1, 1, rng.integers(4, 7)).cumsum().round(3)
        self.x, self.y = (
            rng.uniform(-3, 3) + rng.uniform(0.5, 2) * np.arange(n) for n in rng.permutation([5, 7, 8])[:2]
        )
        self.points = np.stack(np.meshgrid(self.x, self.y, indexing="ij"), -1).reshape(-1, 2)
        self.slopes = rng.standard_normal((2, len(self.times), 3))

    def at(self, points):
        """`(field, time, point)`."""
        return self.slopes[..., :1] + self.slopes[..., 1:] @ np.asarray(points)[:, :2].T

    def on_grid(self):
        return self.at(self.points).reshape(2, -1, len(self.x), len(self.y))

    def grid(self, z=(0.0,)):
        return pyvista.RectilinearGrid(self.x, self.y, np.array(z))

    def filled(self, mesh, step, on_cells=False):
        mesh = mesh.copy()
        values = self.at(mesh.cell_centers().points if on_cells else mesh.points)[:, step]
        (mesh.cell_data if on_cells else mesh.point_data).update(dict(zip(self.names, values, strict=True)))
        return mesh

    def save(self, mesh, folder, suffix, on_cells=False):
        paths = [folder / f"step{5 * step}{suffix}" for step in range(len(self.times))]
        for step, path in enumerate(paths):
            self.filled(mesh, step, on_cells).save(path)
        return paths

    def index(self, path, steps):
        rows = [
            f'<DataSet timestep="{time}" part="{part}" file="{file.relative_to(path.parent)}"/>'
            for time, files in zip(self.times, steps, strict=True)
            for part, file in enumerate(files)
        ]
        path.write_text(f'<VTKFile type="Collection"><Collection>{"".join(rows)}</Collection></VTKFile>')
        return path

    def check(self, dataset, nodes=None, timed=False, between=True):
        domain, order = dataset.problem.grid, [dataset.problem.fields.index(name) for name in self.names]
        values = stacked(dataset)[order].reshape(2, len(self.times), -1)
        assert domain.nodes == (nodes or len(self.points))
        assert np.allclose(values, self.at(domain.positions()), atol=1e-4)
        if timed:
            assert np.allclose([dataset.time(case) for case in range(len(dataset))], self.times)
        if between:
            # Well inside the cells, as a point that is all but on a node is read there.
            points = np.column_stack(
                [np.convolve(line, [0.3, 0.7], "valid")[:4] for line in (self.x, self.y, np.arange(5) / 2)]
            )
            points = torch.from_numpy(self.rng.permuted(points[:, : len(domain.names)], axis=0))
            near, weights = domain.stencil(points)
            assert np.allclose((values[..., near] * weights.numpy()).sum(-1), self.at(points), atol=1e-4)


def image(run):
    steps = (run.x[1] - run.x[0], run.y[1] - run.y[0], 1)
    return pyvista.ImageData(dimensions=(len(run.x), len(run.y), 1), spacing=steps, origin=(run.x[0], run.y[0], 2))


def triangles(run):
    return run.grid().triangulate()


def retyped(mesh, kind):
    return pyvista.UnstructuredGrid(mesh.cells, np.full(mesh.n_cells, kind, np.uint8), mesh.points)


def cubic(run):
    """Each triangle has ten nodes of its own, in VTK's order."""
    weights = [
        [3, 0, 0],
        [0, 3, 0],
        [0, 0, 3],
        [2, 1, 0],
        [1, 2, 0],
        [0, 2, 1],
        [0, 1, 2],
        [1, 0, 2],
        [2, 0, 1],
        [1] * 3,
    ]
    mesh = triangles(run)
    points = (np.array(weights) / 3 @ mesh.points[mesh.cell_connectivity.reshape(-1, 3)]).reshape(-1, 3)
    cells = np.insert(np.arange(len(points)).reshape(-1, 10), 0, 10, 1)
    return pyvista.UnstructuredGrid(cells, np.full(len(cells), pyvista.CellType.LAGRANGE_TRIANGLE), points)


def hexahedra(run, z):
    return run.grid(z).cast_to_structured_grid().cast_to_unstructured_grid()


def polyhedra(run, z=(0, 1, 2)):
    mesh, cells, kinds = hexahedra(run, z), [], []
    for cell in mesh.cell:
        faces = [cell.n_faces, *(number for face in cell.faces for number in (4, *face.point_ids))]
        kinds.append(run.rng.choice([pyvista.CellType.HEXAHEDRON, pyvista.CellType.POLYHEDRON]))
        cells += [len(faces), *faces] if kinds[-1] == pyvista.CellType.POLYHEDRON else [8, *cell.point_ids]
    return pyvista.UnstructuredGrid(cells, kinds, mesh.points)


KINDS = {
    "image.vti": image,
    "image.vtk": image,
    "stretched.vtr": Run.grid,
    "curved.vts": lambda run: run.grid().cast_to_structured_grid(),
    "slice.vtp": lambda run: pyvista.PolyData(triangles(run).points, triangles(run).cells),
    "pixels.vtu": lambda run: run.grid().cast_to_unstructured_grid(),
    "lagrange.vtu": lambda run: retyped(triangles(run), pyvista.CellType.LAGRANGE_TRIANGLE),
    "cubic.vtu": cubic,
    "polyhedra.vtu": polyhedra,
}


@pytest.mark.parametrize("on_cells", [False, True])
@pytest.mark.parametrize(("seed", "kind"), [*enumerate(KINDS)])
def test_each_kind_of_vtk_file(tmp_path, seed, kind, on_cells):
    run = Run(seed)
    run.save(mesh := KINDS[kind](run), tmp_path, kind[-4:], on_cells)
    run.check(FieldDataset(tmp_path), mesh.n_cells if on_cells else mesh.n_points, between=not on_cells)


def test_a_grid_has_vectors_and_its_cell_values_yield_to_those_on_nodes(tmp_path):
    run = Run(0)
    grid = run.filled(image(run), 0)
    grid.point_data["U"], grid.cell_data["size"] = grid.points * [1, 1, 0], np.arange(grid.n_cells, dtype=float)
    grid.save(tmp_path / "d.vti")
    dataset = FieldDataset(tmp_path / "d.vti")
    assert dataset.problem.fields == (*run.names, "U_x", "U_y") and "size" in dataset.warnings[0]
    assert np.allclose(dataset[0][2:].flatten(1).T, run.points, atol=1e-5)
    assert FieldDataset(tmp_path / "d.vti", "size").problem.grid.shape == (len(run.x) - 1, len(run.y) - 1)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".vti"])
def test_points_that_a_probe_missed_are_outside(tmp_path, suffix):
    run = Run(1)
    mesh = triangles(run) if suffix == ".vtu" else image(run)
    valid = mesh.points[:, 0] != mesh.points[2, 0]
    mesh.point_data.update({"T": 300.0 * valid, "vtkValidPointMask": valid.astype("i1")})
    mesh.save(tmp_path / f"d{suffix}")
    dataset = FieldDataset(tmp_path)
    assert np.array_equal(dataset.inside.ravel(), ~np.isclose(dataset.problem.grid.positions()[:, 0], run.x[2]))


@seeded
def test_a_series_has_its_times_without_vtk(tmp_path, monkeypatch, seed):
    run = Run(seed)
    paths = run.save(triangles(run), tmp_path, ".vtu")
    index = run.index(tmp_path / "all.pvd", [[path] for path in paths])
    files = [{"name": path.name, "time": time} for path, time in zip(paths, run.times, strict=True)]
    (tmp_path / "all.vtu.series").write_text(json.dumps({"files": files}))
    monkeypatch.setitem(sys.modules, "pyvista", None)
    for given in (index, tmp_path, tmp_path / "all.vtu.series"):
        run.check(FieldDataset(given), timed=True)
    paths[1].unlink()
    with pytest.raises(PgdError, match=f"{paths[1].name}, which is missing"):
        FieldDataset(index)
    with pytest.warns(UserWarning, match="is not used"):
        assert len(FieldDataset(tmp_path)) == len(paths) - 1


def test_a_series_whose_mesh_moves_is_refused(tmp_path):
    run = Run(0)
    paths = run.save(triangles(run), tmp_path, ".vtu")
    run.filled(triangles(run).translate((0.1, 0, 0)), 0).save(paths[-1])
    with pytest.raises(PgdError, match="different meshes"):
        FieldDataset(run.index(tmp_path / "all.pvd", [[path] for path in paths]))


@pytest.mark.parametrize("parallel", [False, True])
def test_pieces_are_joined_without_their_ghosts(tmp_path, parallel):
    run, steps = Run(int(parallel)), []
    mesh = triangles(run)
    for step in range(len(run.times)):
        files = [tmp_path / f"p{part}_{step}.vtu" for part in range(2)]
        for file, cells in zip(files, (np.arange(13), np.arange(10, mesh.n_cells)), strict=True):
            piece = run.filled(mesh.extract_cells(cells), step)
            piece.cell_data["vtkGhostType"] = ((cells >= 10) & (file == files[0])).astype("u1")
            piece.save(file)
        arrays = "".join(f'<PDataArray type="Float64" Name="{name}"/>' for name in run.names)
        (whole := tmp_path / f"{step}.pvtu").write_text(
            f'<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><PPointData>{arrays}</PPointData>'
            '<PCellData><PDataArray type="UInt8" Name="vtkGhostType"/></PCellData>'
            '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
            f'<Piece Source="{files[0].name}"/><Piece Source="{files[1].name}"/></PUnstructuredGrid></VTKFile>'
        )
        steps.append([whole] if parallel else files)
    run.check(dataset := FieldDataset(run.index(tmp_path / "u.pvd", steps)), timed=True)
    assert len(dataset.problem.grid.cells) == mesh.n_cells


def test_every_piece_of_one_file_keeps_its_cells(tmp_path):
    run = Run(0)
    pieces, writer = vtkExtractUnstructuredGridPiece(), vtkXMLUnstructuredGridWriter()
    pieces.SetInputData(mesh := run.filled(triangles(run), 0))
    writer.SetInputConnection(pieces.GetOutputPort())
    writer.SetNumberOfPieces(2)
    writer.SetFileName(str(tmp_path / "d.vtu"))
    writer.Write()
    assert len(FieldDataset(tmp_path / "d.vtu").problem.grid.cells) == mesh.n_cells


@pytest.mark.parametrize(("make", "on_cells"), [(hexahedra, False), (hexahedra, True), (polyhedra, False)])
def test_a_case_that_is_one_cell_thick_is_a_plane(tmp_path, make, on_cells):
    run = Run(2)
    mesh = make(run, (0, 0.1))
    for step, time in enumerate(run.times):
        inner = run.filled(mesh, step, on_cells)
        inner.field_data["TimeValue"] = [time]
        inner["U"] = (inner.cell_centers() if on_cells else inner).points * [1, 1, 0]
        pyvista.MultiBlock({"walls": triangles(run), "internal": inner}).save(tmp_path / f"case_{20 * step}.vtm")
    dataset = FieldDataset(tmp_path)
    assert dataset.problem.grid.names == ("x", "y") and dataset.problem.fields == (*run.names, "U_x", "U_y")
    run.check(dataset, mesh.n_cells if on_cells else None, timed=True, between=not on_cells)


def test_a_thin_solid_whose_faces_come_to_differ_stays_solid(tmp_path):
    mesh = hexahedra(Run(0), (0, 0.1))
    for step in range(3):
        mesh["T"] = 1 + step * mesh.points[:, 2]
        mesh.save(tmp_path / f"{step}.vtu")
    assert FieldDataset(tmp_path).problem.grid.solid


def test_quadratic_cells_keep_their_own_values_beside_those_on_nodes(tmp_path):
    points = np.array([[0, 0], [2, 0], [0, 2], [1, 0], [1, 1], [0, 1], [2, 2], [2, 1], [1, 2]], float)
    cells = [("triangle6", [[0, 1, 2, 3, 4, 5], [1, 6, 2, 7, 8, 4]])]
    meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), cells, {"u": points[:, 0]}, {"k": [[3.0, 5]]}).write(
        tmp_path / "d.vtu"
    )
    dataset = FieldDataset(tmp_path / "d.vtu", "k")
    assert dataset[0].tolist() == [[3, 5]] and np.allclose(dataset.problem.grid.positions(), [[2 / 3] * 2, [4 / 3] * 2])
    assert "left out k" in FieldDataset(tmp_path / "d.vtu").warnings[0]


@seeded
def test_xdmf_with_a_series_for_each_function(tmp_path, seed):
    def item(values, kind="Float"):
        shape, text = " ".join(map(str, values.shape)), " ".join(map(str, values.ravel()))
        return f'<DataItem Dimensions="{shape}" NumberType="{kind}" Precision="8" Format="XML">{text}</DataItem>'

    run = Run(seed)
    points, cells = triangles(run).points[:, :2], triangles(run).cell_connectivity.reshape(-1, 3)
    grids = f'<Grid GridType="Uniform"><Topology TopologyType="Triangle">{item(cells, "Int")}</Topology>'
    grids += f'<Geometry GeometryType="XY">{item(points)}</Geometry></Grid>'
    for name, series in run.rng.permutation(
        np.array([*zip(run.names, run.at(points), strict=True), ("k", [points[:, 0]])], object)
    ):
        grids += '<Grid GridType="Collection" CollectionType="Temporal">'
        for time, values in zip(run.times, series, strict=False):
            grids += (
                f'<Grid><Time Value="{time}"/><Attribute Name="{name}" Center="Node">{item(values)}</Attribute></Grid>'
            )
        grids += "</Grid>"
    (tmp_path / "d.xdmf").write_text(f'<Xdmf Version="3.0"><Domain>{grids}</Domain></Xdmf>')
    run.check(FieldDataset(tmp_path / "d.xdmf"), timed=True)
    assert np.allclose(stacked(FieldDataset(tmp_path / "d.xdmf", "k")), points[:, 0])


def test_only_a_damaged_file_is_called_so(tmp_path, monkeypatch, capfd):
    run = Run(0)
    sound, legacy = (run.save(image(run), tmp_path, suffix)[0] for suffix in (".vti", ".vtk"))
    (tmp_path / "cut.vti").write_bytes(sound.read_bytes()[:-90])
    (tmp_path / "cut.vtk").write_bytes(legacy.read_bytes()[:-90])
    (tmp_path / "new.xdmf").write_text('<Xdmf Version="9.0"><Domain/></Xdmf>')
    (tmp_path / "db").mkdir()
    (tmp_path / "db/data.mdb").write_bytes(bytes(16) + (0xBEEFC0DE).to_bytes(4, "little") + bytes(99))
    causes = {"cut.vti": "is truncated", "cut.vtk": "cannot be read", "new.xdmf": "cannot be read", "db": "is LMDB"}
    for name, cause in causes.items():
        with pytest.raises(PgdError, match=cause):
            FieldDataset(tmp_path / name)
    assert not capfd.readouterr().err
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(PgdError, match=r"pgd\[vtk\]"):
        FieldDataset(tmp_path / "step5.vti")


def sheet(run, path, separator):
    columns = {"x": run.points[:, 0], "y": run.points[:, 1]}
    for step, time in enumerate(run.times):
        columns |= {f"{name} (K) @ t={time}": run.at(run.points)[at, step] for at, name in enumerate(run.names)}
    np.savetxt(
        path, np.column_stack([*columns.values()]), "%.9g", separator, header=separator.join(columns), comments="% "
    )
    return path


@pytest.mark.parametrize(("seed", "separator"), [*enumerate([" ", "    ", ","])])
def test_a_column_for_each_time_as_a_dataset_and_as_readings(tmp_path, seed, separator):
    run = Run(seed)
    dataset = FieldDataset(path := sheet(run, tmp_path / "export.txt", separator))
    run.check(dataset, timed=True, between=False)
    assert dataset.sources[0].units == dict.fromkeys(run.names, "K")
    cases = read_sensors(path, run.names, dataset.problem.grid).cases
    assert [case.time for case in cases] == run.times.tolist()
    for step, readings in enumerate(case.readings for case in cases):
        assert len(readings) == 2 * len(run.points)
        assert np.allclose(
            readings.value, run.at(readings.points)[readings.field, step, range(len(readings))], atol=1e-4
        )


@pytest.mark.parametrize("parameter", ["t", "power"])
def test_an_array_for_each_time_or_parameter(tmp_path, parameter):
    run = Run(3)
    mesh = triangles(run)
    for name, series in zip(run.names, run.at(mesh.points), strict=True):
        mesh.point_data.update(
            {f"{name}_@_{parameter}={time}": one for time, one in zip(run.times, series, strict=True)}
        )
    mesh["quality"] = mesh.points[:, 0]
    mesh.save(tmp_path / "d.vtu")
    run.check(dataset := FieldDataset(tmp_path / "d.vtu"), timed=parameter == "t")
    assert dataset.label(1).endswith(str(run.times[1])) and "quality" in dataset.warnings[0]


@seeded
def test_dimension_scales_are_coordinates(tmp_path, seed):
    run = Run(seed)
    run.y, labelled = run.y[0] + (run.y - run.y[0]) ** 2, seed != 1
    run.points = np.stack(np.meshgrid(run.x, run.y, indexing="ij"), -1).reshape(-1, 2)
    axes = {
        "t": {"wall": run.times * 9, "sim_time": run.times},
        "x": {"x": run.x},
        "yz"[seed % 2]: {"yz"[seed % 2]: run.y},
    }
    with h5py.File(tmp_path / "d.h5", "w") as file:
        arrays = [
            file.create_dataset(f"tasks/{name}", data=one) for name, one in zip(run.names, run.on_grid(), strict=True)
        ]
        arrays.append(file.create_dataset("tasks/v", data=run.on_grid().swapaxes(0, 1)))
        for axis, (label, scales) in zip((0, -2, -1), axes.items(), strict=True):
            for name, values in scales.items():
                (scale := file.create_dataset(f"scales/{name}_hash_{seed}f", data=values)).make_scale(name)
                for array in arrays:
                    array.dims[axis % array.ndim].attach_scale(scale)
                    array.dims[axis % array.ndim].label = label * labelled
    run.check(dataset := FieldDataset(tmp_path / "d.h5"), timed=True)
    assert np.allclose(dataset.problem.grid.positions(), run.points) and {"v_x", "v_y"} < set(dataset.problem.fields)


@pytest.mark.parametrize("collection", [False, True])
def test_bounds_in_an_attribute_place_the_cells(tmp_path, collection):
    run = Run(4)
    bounds = [[line[0] - (line[1] - line[0]) / 2, line[-1] + (line[1] - line[0]) / 2] for line in (run.x, run.y)]
    stated = {"grid": json.dumps({"bounds": bounds, "shape": [len(run.x), len(run.y)]})}
    values = run.on_grid()[: 1 + collection]
    with h5py.File(tmp_path / "d.h5", "w") as file:
        file.attrs["about"] = json.dumps({"fields": json.dumps([stated] * 2)} if collection else stated)
        file["data"], file["times"] = values.swapaxes(0, 1).squeeze(), run.times
    dataset = FieldDataset(tmp_path / "d.h5")
    assert np.allclose(dataset.problem.grid.positions(), run.points) and np.allclose(stacked(dataset), values)
    assert dataset.time(2) == run.times[2]


@pytest.mark.parametrize("runs", [2, 3, 5, 9])
def test_axes_that_are_saved_for_each_run(tmp_path, runs):
    values, x = np.random.default_rng(runs).standard_normal((2, runs, 6, 9, 9), np.float32), np.arange(9.0)
    axes = {"x": np.tile(x, (runs, 1)), "y": np.tile(2 * x, (runs, 1)), "t": np.tile(np.arange(6.0), (runs, 1))}
    np.savez(path := tmp_path / "d.npz", u=values[0], v=values[1], **axes)
    with pytest.raises(PgdError, match="--fields.*--dims case,case,x,y"):
        FieldDataset(path)
    ends, every = FieldDataset(path, "a=u[0],u=u[-1]"), FieldDataset(path, dims="case,case,x,y")
    assert ends.problem.grid == every.problem.grid == Grid((9, 9), (8, 16))
    assert np.array_equal(stacked(ends)[1], values[0, :, -1])
    assert np.array_equal(stacked(every), values.reshape(2, -1, 9, 9))


@pytest.mark.parametrize("shape", [(4, 11, 1, 40), (2, 9, 1, 16), (7, 5, 2, 32)])
def test_runs_on_a_line_are_not_taken_for_images(tmp_path, shape):
    np.save(tmp_path / "d.npy", values := np.random.default_rng(0).standard_normal(shape, np.float32))
    with pytest.raises(PgdError, match="--dims case,case,channel,x"):
        FieldDataset(tmp_path / "d.npy")
    read = stacked(FieldDataset(tmp_path / "d.npy", dims="case,case,channel,x"))
    assert np.array_equal(read, values.reshape(-1, *shape[2:]).swapaxes(0, 1))


@pytest.mark.parametrize(("seed", "key"), [*enumerate(["X_star", "node_coords", "XY"])])
def test_nodes_by_times_beside_their_positions(tmp_path, seed, key):
    run = Run(seed)
    values = run.at(run.points)
    arrays = dict(zip(run.names, values.swapaxes(1, 2), strict=True)) | {"U": values.transpose(2, 0, 1)}
    scipy.io.savemat(tmp_path / "d.mat", {key: run.points, "t": run.times[:, None]} | arrays)
    run.check(dataset := FieldDataset(tmp_path / "d.mat"), timed=True, between=False)
    assert np.allclose(stacked(dataset)[-2:], values)


@pytest.mark.parametrize(("key", "value"), [("Lx", 3.0), ("grid_a", np.arange(6.0)), ("t", np.arange(7.0))])
def test_numbers_that_could_settle_a_guess_are_named(tmp_path, key, value):
    with h5py.File(tmp_path / "d.h5", "w") as file:
        file["u"], file["seeds"] = np.random.default_rng(0).random((9, 6, 7)), np.arange(9)
    assert not FieldDataset(tmp_path / "d.h5").warnings
    with h5py.File(tmp_path / "d.h5", "a") as file:
        (file if np.ndim(value) else file.attrs)[key] = value
    assert f"also has {key}:" in FieldDataset(tmp_path / "d.h5").warnings[0]


def test_a_folder_of_arrow_shards(tmp_path):
    values = np.random.default_rng(0).standard_normal((7, 2, 5, 6), np.float32)
    for name, rows in {"data-0-of-2": values[:4], "data-1-of-2": values[4:], "cache-3f": -values}.items():
        column = pyarrow.FixedShapeTensorArray.from_numpy_ndarray(rows) if len(rows) == 3 else rows.tolist()
        table = pyarrow.table({"id": range(len(rows)), "name": ["a"] * len(rows), "data": column})
        with pyarrow.ipc.new_stream(tmp_path / f"{name}.arrow", table.schema) as writer:
            writer.write_table(table, 3)
    assert np.array_equal(stacked(FieldDataset(tmp_path)), values.swapaxes(0, 1))
