"""What the public archives do to their files, under random names, orders and formats, changes nothing that is read."""

import multiprocessing

import numpy as np
import pytest
import torch
import xarray
import zarr
from helpers import ROOT, stacked

from pgd import FieldDataset, ObservedCases, PgdError, PgdWarning
from pgd.domain import same_domain

VALUES = np.random.default_rng(0).standard_normal((12, 9, 5), np.float32)
TIMES = np.datetime64("2021-03-01", "ns") + np.arange(12) * np.timedelta64(6, "h")
CLEAN = xarray.DataArray(
    VALUES, {"time": TIMES, "lon": 40.0 * np.arange(9), "lat": 44 + 0.1 * np.arange(5)}, name="tas"
)
LABELS = np.datetime_as_string(TIMES, "m").tolist()
FIELD = ROOT.parent / "shared" / "inputs" / "field"


def seam(rng):
    repeated = CLEAN.isel(lon=[*range(9), *range(rng.integers(1, 3))])
    return [repeated.assign_coords(lon=40.0 * np.arange(repeated.sizes["lon"]))]


def expver(rng):
    final = xarray.DataArray(np.arange(12) < rng.integers(1, 12), dims="time")
    return [xarray.concat([CLEAN.where(final), CLEAN.where(~final)], "expver").assign_coords(expver=[1, 5])]


def steps(rng):
    name, stated = rng.choice(["step", "lead_time", "ahead", "L"]), rng.random() < 0.5
    forecasts = xarray.DataArray(VALUES.reshape(3, 4, 9, 5), dims=("time", name, "lon", "lat"), name="tas")
    attrs = {"units": "minutes"} | ({"standard_name": "forecast_period"} if name == "ahead" and not stated else {})
    coordinates = {"time": TIMES[::4], name: (name, 360 * np.arange(4), attrs), "lon": CLEAN.lon, "lat": CLEAN.lat}
    return [forecasts.assign_coords(coordinates | ({"valid": (("time", name), TIMES.reshape(3, 4))} if stated else {}))]


def overlap(rng):
    cut = rng.integers(4, 9)
    parts = [CLEAN[:cut].copy(), CLEAN[cut - rng.integers(1, 4) :]]
    parts[0][-1] += rng.integers(2)  # a restart need not repeat itself exactly
    return parts if rng.random() < 0.7 else [xarray.concat(parts, "time")]


def precision(rng):
    return [CLEAN[:5].assign_coords(lat=CLEAN.lat.astype("f4")), CLEAN[5:]][:: rng.choice([1, -1])]


def snapshots(rng):
    """The time is a scalar, or the one value of an axis that the field does not have."""
    if rng.random() < 0.5:
        return [CLEAN[case] for case in range(12)]
    return [CLEAN[case].drop_vars("time").to_dataset().assign_coords(time=TIMES[[case]]) for case in range(12)]


def write(parts, folder, rng):
    """With the files' names in no order."""
    names = {
        "lon": rng.choice(["lon", "Longitude", "a"]),
        "lat": rng.choice(["lat", "LATITUDE", "b"]),
        "time": rng.choice(["time", "valid_time" if len(parts[0].dims) < 4 else "reftime", "when"]),
    }
    order, falling = (
        rng.permutation(list(parts[0].dims)),
        {axis: slice(None, None, rng.choice([1, -1])) for axis in ("lon", "lat")},
    )
    version = rng.choice(["NETCDF4", "NETCDF3_64BIT"])
    for number, part in zip(rng.permutation(len(parts)), parts, strict=True):
        part = part.isel(falling).transpose(*order).copy()
        part.lon.attrs["units"], part.lat.attrs["units"] = "degrees_east", "degree_N"
        part.rename(names).to_netcdf(folder / f"part{number}.nc", format=version)
    return folder


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("trait", [seam, expver, steps, overlap, precision, snapshots])
def test_a_trait_changes_nothing(tmp_path, trait, seed, recwarn):
    rng = np.random.default_rng(seed)
    dataset = FieldDataset(write(trait(rng), tmp_path, rng))
    assert dataset.problem.fields == ("tas",) and np.array_equal(stacked(dataset), [VALUES])
    assert [dataset.label(case) for case in range(12)] == LABELS
    assert same_domain(dataset.problem.grid, FieldDataset(CLEAN).problem.grid) and dataset.problem.grid.periodic[0]
    assert len(dataset.warnings) == (trait in (seam, overlap))
    if trait is seam:
        out = dataset.file_layout.dataset({"tas": VALUES}, [dataset.time(case) for case in range(12)])
        archive = xarray.load_dataarray(tmp_path / "part0.nc")
        assert out.tas.equals(archive.transpose(out.tas.dims[0], ...))


@pytest.mark.parametrize("seed", range(6))
def test_ensemble_members_are_more_cases_of_each_time(tmp_path, seed):
    rng = np.random.default_rng(seed)
    name = ["number", "member", "realization", "nens", "run", "perturbationNumber"][seed]
    members = xarray.concat([CLEAN, -CLEAN], name).assign_coords({name: [1, 2]})
    dataset = FieldDataset(write([members], tmp_path, rng))
    assert np.array_equal(stacked(dataset), [np.stack([VALUES, -VALUES], 1).reshape(24, 9, 5)])
    assert dataset.label(3) == f"{LABELS[1]} {name} 2" and dataset.time(3) == dataset.time(2) != dataset.time(1)


def test_an_axis_of_unknown_meaning_is_named_with_the_option_that_makes_it_cases():
    data = xarray.concat([CLEAN, -CLEAN], "scenario").transpose("time", ...)
    with pytest.warns(PgdWarning, match="scenario.*--dims case,case,x,y"):
        FieldDataset(data)
    dataset = FieldDataset(data, dims="case,case,x,y")
    assert np.array_equal(stacked(dataset), [data.values.reshape(24, 9, 5)])
    assert dataset.label(3) == f"{LABELS[1]} scenario 1"


def test_a_time_that_is_only_an_attribute_of_the_file(tmp_path):
    for case, name in enumerate("cab"):
        image = CLEAN[case].drop_vars("time").to_dataset().assign_attrs(time_coverage_start=f"{LABELS[case]}:00.000Z")
        image.to_netcdf(tmp_path / f"{name}.nc")
    dataset = FieldDataset(tmp_path)
    assert np.array_equal(stacked(dataset), [VALUES[:3]]) and dataset.label(2) == LABELS[2]


def test_runs_over_the_same_times_are_kept_and_a_copy_is_not(tmp_path):
    for name, part in {"a": CLEAN, "b": -CLEAN, "c": CLEAN}.items():
        part.to_netcdf(tmp_path / f"{name}.nc")
    with pytest.warns(PgdWarning, match="repeats 12 times"):
        dataset = FieldDataset(tmp_path)
    assert np.array_equal(stacked(dataset)[0], [*VALUES, *-VALUES]) and dataset.label(12) == f"{LABELS[0]} run 2"


def test_times_are_dates_on_the_files_calendar_or_numbers():
    time = xarray.Variable("time", 30 * np.arange(12), {"units": "days since 2001-01-30", "calendar": "360_day"})
    dataset = FieldDataset(CLEAN.assign_coords(time=time))
    assert dataset.calendar == "360_day" and dataset.time(1).isoformat() == "2001-02-30T00:00:00"
    dataset = FieldDataset(CLEAN.assign_coords(time=np.float32([0.1, 0.5, 0.3, 0.5] * 3)))
    assert dataset.calendar is None and [dataset.time(0), len(dataset)] == [0.1, 12]
    assert FieldDataset(CLEAN.drop_vars("time")).time(0) is None


@pytest.mark.parametrize(("name", "sea", "land"), [("mask", 1, np.nan), ("lsm", 0, np.nan), ("mask_rho", 1, 0)])
@pytest.mark.parametrize("in_time", [False, True])
def test_a_files_land_mask_is_the_domain_and_no_field(name, sea, land, in_time):
    wet = CLEAN.lon + 0 * CLEAN.lat > 100
    data = CLEAN.where(wet, land).to_dataset()
    data[name] = xarray.where(wet, sea, 1 - sea).broadcast_like(CLEAN if in_time else wet)
    data.tas[:, -1, -1] = land  # under a cloud in every case
    dataset = FieldDataset(data)
    assert dataset.problem.fields == ("tas",) and np.array_equal(dataset.inside[0], wet)
    assert FieldDataset(data.assign(tas=CLEAN)).inside.all()


def test_an_archives_variables_have_no_sides_unless_asked():
    data = xarray.Dataset({"air": CLEAN, "slp": -CLEAN})
    dataset = FieldDataset(data)
    assert "air, slp" in dataset.describe() and dataset.problem.tasks == ("joint",)
    assert set(ObservedCases(dataset, "inverse", 5)[0][0].readings.field) == {1}
    assert "slp -> air" in FieldDataset(data, inputs=["slp"]).describe()


@pytest.mark.parametrize("scale", [1e-20, 1e20, 1e-40, 1e35])
def test_tiny_and_huge_fields_are_read_or_refused(scale):
    data = CLEAN.astype(float) * scale
    if 1e-30 < scale < 1e30:
        assert np.allclose(stacked(FieldDataset(data))[0] / scale, VALUES)
    else:
        with pytest.raises(PgdError, match="other units"):
            FieldDataset(data)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_workers_read_a_classic_file_rightly(tmp_path):
    values = np.arange(300, dtype="f4")[:, None, None] + np.zeros((1, 64, 64), "f4")
    xarray.DataArray(values, dims=("case", "x", "y"), name="u").to_netcdf(tmp_path / "d.nc", format="NETCDF3_64BIT")
    order = np.random.default_rng(0).integers(300, size=1500)
    options = {"sampler": order.tolist(), "num_workers": 2, "multiprocessing_context": "fork"}
    read = torch.cat(list(torch.utils.data.DataLoader(FieldDataset(tmp_path / "d.nc"), 50, **options)))
    assert np.array_equal(read[:, 0], values[order])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [2, 3])
def test_zarr_stores_with_text_or_with_no_dimensions(tmp_path, version):
    named = CLEAN.assign_coords(run=("time", np.array(LABELS, np.dtypes.StringDType())))
    named.to_dataset().to_zarr(tmp_path / "text.zarr", zarr_format=version)
    zarr.save_group(str(tmp_path / "group.zarr"), tas=VALUES, zarr_format=version)
    zarr.save_array(str(tmp_path / "array.zarr"), VALUES, zarr_format=version)
    for name in ("text", "group", "array"):
        assert np.array_equal(stacked(FieldDataset(tmp_path / f"{name}.zarr")), [VALUES])


def test_a_format_is_told_by_its_first_bytes(tmp_path):
    CLEAN.to_netcdf(tmp_path / "classic.mat", format="NETCDF3_64BIT")
    with (tmp_path / "arrays.nc").open("wb") as file:
        np.savez(file, tas=VALUES)
    torch.save({"tas": torch.tensor(VALUES)}, tmp_path / "tensors.npz")
    (tmp_path / "runs").mkdir()
    CLEAN.to_netcdf(tmp_path / "runs/wrfout_d01_2021-03-01")
    for path in tmp_path.iterdir():
        assert np.array_equal(stacked(FieldDataset(path)), [VALUES])


def test_a_prediction_is_no_dataset_unless_its_arrays_are_chosen():
    path = ROOT / "tests/formats/2/predict/predictions.h5"
    with pytest.raises(PgdError, match="prediction's results"):
        FieldDataset(path)
    assert FieldDataset(path, "u=mean/sst")[0].shape == (1, 12, 8)


@pytest.mark.skipif(not FIELD.is_dir(), reason="needs the files from the field")
@pytest.mark.parametrize("name", ["seam.nc", "expver.nc", "steps.nc", "overlap", "precision", "snapshots"])
def test_the_datasets_from_the_field_equal_their_twins(name):
    twin = "shards" if name == "overlap" else name.removesuffix(".nc")
    given, clean = FieldDataset(FIELD / name), FieldDataset(FIELD / f"{twin}.clean.nc")
    assert given.problem.grid == clean.problem.grid and np.array_equal(stacked(given), stacked(clean))
    assert [given.label(case) for case in range(len(given))] == [clean.label(case) for case in range(len(clean))]
