"""Datasets as other programs write them. Each kind gives the clean fields, or a refusal that names the remedy."""

import tracemalloc

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray
from helpers import solved_cases, stacked, train

import pgd
from pgd import FieldDataset, PgdError, PgdWarning
from pgd.pdes import built_in

A, U = np.random.default_rng(0).standard_normal((2, 6, 9, 7)).astype(np.float32)
X, Y = 20 + 2 * np.arange(9.0), 40 + np.arange(7) / 2
CLEAN = xarray.Dataset({"a": (("case", "x", "y"), A), "u": (("case", "x", "y"), U)}, {"x": X, "y": Y})
MESH = np.meshgrid(X, Y, indexing="ij")


def labelled(x, y, **attributes):
    """Stored (time, y, x), with y falling."""
    data = CLEAN.isel(y=slice(None, None, -1)).transpose("case", "y", "x").rename(case="time", x=x, y=y)
    for key, (own_x, own_y) in attributes.items():
        data[x].attrs[key], data[y].attrs[key] = own_x, own_y
    return data.assign_coords(time=np.datetime64("2021-03-01", "ns") + np.arange(6) * np.timedelta64(1, "D"))


def with_bounds(path):
    data = labelled("lon", "lat", bounds=("lon_bnds", "lat_bnds"))
    bounds = {f"{name}_bnds": ((name, "nv"), np.zeros((data.sizes[name], 2))) for name in ("lon", "lat")}
    data.assign(**bounds, time_bnds=(("time", "nv"), np.zeros((6, 2))), crs=0).to_netcdf(path)


def hdf5(path, arrays, **attributes):
    with h5py.File(path, "w") as file:
        file.update(arrays)
        for key, own in attributes.items():
            file[key].attrs.update(own)


def one_file_a_time(path):
    path.mkdir()
    for index, case in enumerate([1, 2, 9, 10, 11, 100]):
        labelled("lon", "lat").isel(time=[index]).to_netcdf(path / f"day{case}.nc")


PACKED = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 29.0, "_FillValue": -32767}
WRITERS = {
    "names.nc": lambda path: labelled("longitude", "lat").to_netcdf(path),
    "units.nc": lambda path: labelled("j", "i", units=("degrees_east", "degree_N")).to_netcdf(path),
    "axis.nc": lambda path: labelled("b", "c", axis="XY").transpose("c", "b", "time").to_netcdf(path),
    "standard.nc": lambda path: labelled("b", "c", standard_name=("longitude", "latitude")).to_netcdf(path),
    "level.nc": lambda path: labelled("lon", "lat").expand_dims(level=[850], axis=1).to_netcdf(path),
    "packed_axes.nc": lambda path: CLEAN.to_netcdf(path, encoding={"x": PACKED, "y": PACKED}),
    "bounds.nc": with_bounds,
    "classic.nc": lambda path: labelled("lon", "lat").to_netcdf(path, format="NETCDF3_CLASSIC"),
    "offset.nc": lambda path: CLEAN.to_netcdf(path, format="NETCDF3_64BIT", unlimited_dims=["case"]),
    "cdf5.nc": lambda path: CLEAN.to_netcdf(path, format="NETCDF3_64BIT_DATA", engine="netcdf4"),
    "group.nc": lambda path: labelled("lon", "lat").to_netcdf(path, group="run"),
    "mesh.nc": lambda path: (
        CLEAN.drop_vars(["x", "y"])
        .rename(x="j", y="i")
        .assign_coords(lon=(("j", "i"), MESH[0]), lat=(("j", "i"), MESH[1]))
        .transpose("case", "i", "j")
        .to_netcdf(path)
    ),
    "store.zarr": lambda path: labelled("lon", "lat").to_zarr(path, consolidated=False),
    "old.zarr": lambda path: CLEAN.to_zarr(path, zarr_format=2),
    "folder": one_file_a_time,
    "axes.npz": lambda path: np.savez(path, a=A.swapaxes(1, 2), u=U.swapaxes(1, 2), x=X, y=Y),
    "mesh.npz": lambda path: np.savez(path, x=MESH[0] + 0 * A, y=MESH[1] + 0 * A, a=A, u=U),
    "case_last.mat": lambda path: scipy.io.savemat(path, {"a": A.T, "u": U.T, "X": MESH[0].T, "Y": MESH[1].T}),
    "vectors.mat": lambda path: scipy.io.savemat(
        path, {"a": np.moveaxis(A, 0, 2), "u": np.moveaxis(U, 0, 2), "x": X, "y": Y}
    ),
    "groups.h5": lambda path: hdf5(
        path,
        {
            f"{i:04}/{key}": value
            for i in range(6)
            for key, value in {"a": A[i], "u": U[i], "grid/x": X, "grid/y": Y}.items()
        },
    ),
}


def is_clean(dataset):
    axes = [dataset.problem.grid.axis(axis).numpy() for axis in (0, 1)]
    same = dataset.problem.fields == ("a", "u") and np.array_equal(stacked(dataset), [A, U])
    return same and np.allclose(axes[0], X) and np.allclose(axes[1], Y)


@pytest.mark.filterwarnings("error::pgd.errors.PgdWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_each_kind_gives_the_clean_fields_and_coordinates(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert is_clean(FieldDataset(tmp_path / name))


@pytest.mark.parametrize("name", [name for name in WRITERS if name.endswith((".nc", ".mat"))])
def test_a_truncated_file_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(PgdError, match="truncated"):
        stacked(FieldDataset(path))


def test_times_label_the_cases_in_any_calendar(tmp_path):
    time = xarray.Variable("case", 29.5 * np.arange(6), {"units": "days since 2001-01-01", "calendar": "360_day"})
    CLEAN.assign_coords(case=time).to_netcdf(tmp_path / "d.nc")
    assert FieldDataset(tmp_path / "d.nc").label(2) == "2001-02-30T00:00"


@pytest.mark.parametrize(
    ("dtype", "attributes", "bad", "good", "value"),
    [
        ("f4", {"valid_range": np.float32([-1.8, 45])}, -1.9, -1.8, -1.8),
        ("f4", {"valid_min": 0.0}, -0.1, 0, 0),
        ("f4", {"missing_value": 1e20}, 1e20, 3, 3),
        ("f8", {}, 9.969209968386869e36, 3, 3),
        ("i2", {"scale_factor": 0.5}, -32767, 3, 1.5),
        ("i2", {"scale_factor": 0.5, "add_offset": 100.0, "valid_max": np.int16(10)}, 11, 10, 105),
        ("i2", {"scale_factor": -0.5, "valid_max": np.int16(10)}, 11, 10, -5),
        ("i2", {"scale_factor": 0.5, "valid_range": np.float32([-2, 5])}, 11, 10, 5),
        ("i2", {"missing_value": np.int16([77, 78])}, 78, 79, 79),
        ("i1", {"_Unsigned": "true", "missing_value": np.int8(-1)}, -1, -56, 200),
        ("i1", {"_Unsigned": "true", "valid_range": np.int8([0, -56])}, -55, -56, 200),
    ],
)
@pytest.mark.parametrize("version", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_invalid_values_become_a_mask(tmp_path, version, dtype, attributes, bad, good, value):
    stored = np.ones((3, 4, 5), dtype)
    stored[:, 0, 0], stored[:, 1, 1] = bad, good
    with netCDF4.Dataset(tmp_path / "d.nc", "w", format=version) as file:
        dims = [file.createDimension(name, size) for name, size in zip(("case", "x", "y"), stored.shape, strict=True)]
        variable = file.createVariable("u", dtype, dims)
        variable.set_auto_maskandscale(False)
        variable[:] = stored
        variable.setncatts(attributes)
    with pytest.warns(PgdWarning, match="masked.*1 of u"):
        case = FieldDataset(tmp_path / "d.nc")[2][0]
    assert case.isnan().nonzero().tolist() == [[0, 0]] and case[1, 1] == np.float32(value)


def test_an_undeclared_mark_is_refused_until_it_is_named(tmp_path):
    np.savez(tmp_path / "d.npz", u=np.where(MESH[0] > 30, -9999, U))
    with pytest.raises(PgdError, match="--missing -9999"):
        FieldDataset(tmp_path / "d.npz")
    assert np.array_equal(FieldDataset(tmp_path / "d.npz", missing=-9999).inside[0], MESH[0] <= 30)


def test_longitudes_across_the_seam_rise(tmp_path):
    labelled("lon", "lat").assign_coords(lon=(X - 28) % 360).to_netcdf(tmp_path / "d.nc")
    dataset = FieldDataset(tmp_path / "d.nc")
    assert dataset.problem.grid.axis(0)[[0, -1]].tolist() == [352, 368] and np.array_equal(stacked(dataset), [A, U])


@pytest.mark.parametrize(("name", "extra"), [("depth", A[0]), ("pressure", A + 1j)])
def test_what_is_left_out_is_named(tmp_path, name, extra):
    np.savez(tmp_path / "d.npz", a=A, u=U, x=X, y=Y, **{name: extra})
    with pytest.warns(PgdWarning, match=name):
        assert is_clean(FieldDataset(tmp_path / "d.npz"))


def test_dims_give_the_order_of_bare_axes(tmp_path):
    scipy.io.savemat(tmp_path / "d.mat", {"a": A.T, "u": U.T})
    assert np.array_equal(stacked(FieldDataset(tmp_path / "d.mat", dims="y,x,case")), [A, U])
    labelled("lon", "lat").to_netcdf(tmp_path / "d.nc")
    with pytest.raises(PgdError, match="Drop --dims"):
        FieldDataset(tmp_path / "d.nc", dims="case,x,y")


HISTORY = np.stack([A, 0 * A, 0 * A, 0 * A, U], 1)
IN_TIME = {
    "well": (
        {"dimensions/x": X, "dimensions/y": Y, "dimensions/time": np.arange(5), "t0_fields/rho": HISTORY},
        "a=t0_fields/rho[0],u=t0_fields/rho[-1]",
    ),
    "channels": (
        {"v": np.stack([0 * HISTORY, HISTORY], -1), "x": X, "y": Y, "t": np.ones((6, 5))},
        "a=v[0,1],u=v[-1,1]",
    ),
    "groups": (
        {
            f"{i:04}/{key}": value
            for i in range(6)
            for key, value in {"data": HISTORY[i, ..., None], "grid/x": X, "grid/y": Y, "grid/t": np.arange(5)}.items()
        },
        "a=data[0],u=data[-1]",
    ),
}


@pytest.mark.parametrize("kind", IN_TIME)
def test_an_axis_of_times_needs_a_choice(tmp_path, kind):
    arrays, fields = IN_TIME[kind]
    varying = {"t0_fields/rho": {"sample_varying": True, "time_varying": True}} if kind == "well" else {}
    hdf5(tmp_path / "d.h5", arrays, **varying)
    with pytest.raises(PgdError, match="5 times.*--fields"):
        FieldDataset(tmp_path / "d.h5")
    assert is_clean(FieldDataset(tmp_path / "d.h5", fields))


def test_diffusionpdes_bounded_flow_burgers_and_merged_cases(tmp_path):
    speeds = np.random.default_rng(1).random((3, 8, 8, 10), np.float32)
    np.save(tmp_path / "v.npy", speeds)
    bounded = FieldDataset(tmp_path / "v.npy")
    assert bounded.problem.fields == ("speed0", "speed") and np.array_equal(
        stacked(bounded), [speeds[..., 4], speeds[..., 8]]
    )
    for history in (U, U.swapaxes(1, 2)):
        scipy.io.savemat(tmp_path / "burgers.mat", {"input": U[..., 0], "output": history})
        burgers = FieldDataset(tmp_path / "burgers.mat")
        assert np.array_equal(stacked(burgers), [U]) and burgers.problem.grid.periodic == (True, False)
    (tmp_path / "merged").mkdir()
    for index in range(6):
        np.save(tmp_path / f"merged/merge_{5 * index}.npy", np.stack([A[index], U[index]], -1))
    assert np.array_equal(stacked(FieldDataset(tmp_path / "merged")), [A, U])


def test_a_folder_of_matlab_files_is_never_in_memory_at_once(tmp_path):
    for index in range(12):
        scipy.io.savemat(tmp_path / f"part_{index}.mat", {"u": np.full((40, 64, 64), float(index))})
    tracemalloc.start()
    dataset = FieldDataset(tmp_path)
    means = [dataset[index].mean().item() for index in range(0, 480, 20)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert means == np.arange(12).repeat(2).tolist() and peak < 4 * 40 * 64 * 64 * 8


def test_darcys_two_values_are_read_from_the_data(tmp_path):
    fields, _ = solved_cases(built_in("darcy", (48, 48), low=4.0))
    scipy.io.savemat(tmp_path / "d.mat", {"thresh_a_data": fields["a"].numpy(), "thresh_p_data": fields["u"].numpy()})
    assert FieldDataset(tmp_path / "d.mat").problem.constants == {"low": 4, "high": 12, "source": 1}


def test_a_named_problem_is_checked_against_the_data(tmp_path):
    fields, _ = solved_cases(built_in("poisson", (12, 12)))
    np.savez(tmp_path / "d.npz", a=fields["a"], u=-fields["u"])
    with pytest.warns(PgdWarning, match="200% off its equation, so results that use poisson"):
        FieldDataset(tmp_path / "d.npz", problem="poisson")


@pytest.mark.parametrize(("stray", "said"), [(np.nan, "missing values"), (1e6, "further out")])
def test_a_stray_case_is_skipped_and_named(tmp_path, stray, said):
    fields, _ = solved_cases(built_in("poisson", (12, 12)), 8)
    a, u = (np.tensordot(np.random.default_rng(0).standard_normal((40, 8)), fields[name], 1) for name in "au")
    u[1, 3, 4] = stray
    scipy.io.savemat(tmp_path / "d.mat", {"f_data": a, "phi_data": u})
    with pytest.warns(PgdWarning, match=f"skipped 1 case.*{said}.*case 1"):
        prior = pgd.load_prior(train(tmp_path / "d.mat", tmp_path / "run"))
    assert prior.problem_name == "poisson" and prior.fit.scale[1] == pytest.approx(np.delete(u, 1, 0).std(), rel=0.3)
