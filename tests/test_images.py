"""Readings on any domain, from images, and from several sources together."""

import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray

from pgd import Grid, PgdError
from pgd.data.tables.sensors import read_sensors
from pgd.domain import Layered, Mesh, Rectilinear
from pgd.domain.base import ON_THE_GLOBE

GLOBE = Grid((8, 6), (7, 5), origin=(-4, 40), units=ON_THE_GLOBE, names=("lon", "lat"))
DAYS = pd.date_range("2021-03-01", periods=3)


def sst(lon, lat, day):
    return 10 + day + lon / 4 + (lat - 40) / 8


def images(rng, lon=None, lat=None):
    """With clouds, the second day wholly so."""
    axes = {
        "time": DAYS,
        "lat": 45.0 - np.arange(6) if lat is None else lat,
        "lon": np.arange(-4.0, 4) if lon is None else lon,
    }
    data = xarray.Dataset(coords=axes)
    values = sst((data["lon"] + 180) % 360 - 180, data["lat"], xarray.DataArray([0, 1, 2], dims="time"))
    data["sst"] = values.where(rng.random(values.shape) < 0.7).where(data["time"] != DAYS[1]).assign_attrs(units="degC")
    return data.transpose(*rng.permutation(list(axes)))


def read(source, noise=None, **options):
    return read_sensors(source, ["sst"], GLOBE, noise, units={"sst": "degC"}, calendar="standard", **options)


def is_right(case):
    return np.allclose(case.readings.value, sst(*case.readings.points.T, case.time.day - 1), 0, 1e-4)


def test_points_have_as_many_coordinates_as_the_domain():
    line, levels = Rectilinear(np.linspace(0, 1, 5) ** 2), Layered(GLOBE, np.array([0.0, 10, 50]))
    assert read_sensors({"x": [0.5, 0.25], "u": 1.0}, "u", line).pick(None).readings.points.tolist() == [[0.25], [0.5]]
    casts = {"lon": 358, "lat": 41, "depth": [20, 5, 170], "u": [1.0, 2, 3]}
    table = read_sensors(casts, "u", levels, footprint=(1, 2))
    assert table.pick(None).readings.points.tolist() == [[-2, 41, 5], [-2, 41, 20]] and "row 3" in table.warnings[0]
    assert table.pick(None).readings.footprint.tolist() == [[1, 2, 0]] * 2
    with pytest.raises(PgdError, match="columns x and y and z"):
        read_sensors({"lon": [0], "lat": 41, "u": 1.0}, "u", levels)
    wedge = Mesh(np.array([[0.0, 0], [1, 0], [0, 1], [0.5, 0.5]]), np.array([[0, 1, 3], [0, 3, 2]]))
    table = read_sensors({"id": ["in", "out"], "x": [0.2, 0.9], "y": [0.2, 0.9], "u": 1.0}, "u", wedge)
    assert table.pick(None).stations.tolist() == ["in"] and "station out" in table.warnings[0]


def test_a_text_table_of_a_line_needs_no_y(tmp_path):
    (tmp_path / "t").write_text("Run 4\ns,u\n0.5,1\n0.25,2\n")
    line = Rectilinear(np.linspace(0, 1, 5), names=("s",))
    assert read_sensors(tmp_path / "t", "u", line).pick(None).readings.value.tolist() == [2, 1]


@pytest.mark.parametrize("seed", range(4))
def test_each_value_of_an_image_is_a_reading_and_each_time_a_case(tmp_path, seed):
    data = images(np.random.default_rng(seed))
    packing = {"dtype": "int16", "scale_factor": 1 / 32, "add_offset": 10.0, "_FillValue": -32768}
    data.to_netcdf(tmp_path / "a.nc", encoding={"sst": packing}, format=["NETCDF4", "NETCDF3_CLASSIC"][seed % 2])
    data.to_zarr(tmp_path / "a.zarr", consolidated=False)
    kelvin = (data["sst"] + 273.15).assign_attrs(units="kelvin").rename("analysed_sst")
    for source in (tmp_path / "a.nc", tmp_path / "a.zarr", data, kelvin):
        table = read(source)
        assert [case.name for case in table.cases] == ["2021-03-01", "2021-03-03"] and all(map(is_right, table.cases))
        assert [len(case.readings) for case in table.cases] == data["sst"].count(["lon", "lat"]).values[::2].tolist()
        assert "no readings: 2021-03-02" in " ".join(table.warnings) and table.empty_times[0].day == 2
    data.isel(time=2).to_netcdf(tmp_path / "one.nc")
    assert is_right(read(tmp_path / "one.nc").pick("2021-03-03"))


def test_an_image_on_another_grid_is_cut_to_the_domain():
    data = images(np.random.default_rng(0), np.arange(0, 360, 0.4), 30 + 30 * np.linspace(0, 1, 40) ** 2)
    within = data["sst"].where(((data["lon"] > 355.9) | (data["lon"] < 3)) & (abs(data["lat"] - 42.5) <= 2.5))
    case = read(data).cases[0]
    assert is_right(case) and len(case.readings) == within.isel(time=0).count()
    with pytest.raises(PgdError, match="outside the domain"):
        read(data.sel(lon=slice(100, 120)))


@pytest.mark.parametrize(("name", "sea"), [("mask", 1), ("mask", 0), ("land_mask", 0)])
def test_what_an_image_holds_under_its_land_mask_is_no_reading(name, sea):
    data = images(np.random.default_rng(0))
    land = (data["lon"] + 0 * data["lat"] > 1).transpose("lat", "lon")
    stray = land & (data["lon"] == 2) & (data["lat"] == 42)
    data["sst"] = data["sst"].where(~land).where(~stray, 35.0)
    data[name] = xarray.where(land, 1 - sea, sea)
    case = read(data).cases[0]
    assert is_right(case) and len(case.readings) == data["sst"].where(~land).isel(time=0).count()


def test_an_images_quality_levels_are_flags():
    data = images(np.random.default_rng(0))
    meanings = "no_data bad_data worst_quality low_quality acceptable_quality best_quality"
    poor = (data["lon"] == 0) & data["sst"].notnull()
    data["quality_level"] = xarray.where(poor, 1, 5).assign_attrs(flag_values=np.arange(6), flag_meanings=meanings)
    data["sst"] = data["sst"].where(~poor, 0.5)
    assert all(map(is_right, read(data).cases))


def test_grib_messages_are_images_at_their_valid_times(tmp_path):
    data, corners = images(np.random.default_rng(0))["sst"], {"First": (356, 45), "Last": (3, 40)}
    keys = {"Ni": 8, "Nj": 6, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
    for end, (lon, lat) in corners.items():
        keys |= {f"longitudeOf{end}GridPointInDegrees": lon, f"latitudeOf{end}GridPointInDegrees": lat}
    keys |= {"shortName": "2t", "dataDate": 20210301, "dataTime": 0, "bitmapPresent": 1}
    with (tmp_path / "d.grib").open("wb") as file:
        for day in (0, 2):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            eccodes.codes_set_key_vals(message, keys | {"step": 24 * day})
            eccodes.codes_set_values(message, (data[day] + 273.15).fillna(9999).transpose("lat", "lon").values.ravel())
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    first, last = read(tmp_path / "d.grib").cases
    assert last.name == "2021-03-03" and len(first.readings) == data[0].count()
    assert np.allclose(last.readings.value, sst(*last.readings.points.T, 2), atol=1e-3)


def test_sources_are_merged_by_time_and_keep_their_own_noise(tmp_path):
    data = images(np.random.default_rng(0))
    data["sst"].loc[{"lon": 0, "lat": 42, "time": DAYS[2]}] = sst(0, 42, 2)
    buoys = {
        "date": ["3 Mar 2021", "2 Mar 2021"],
        "buoy": "A",
        "lon": 0,
        "lat": 42,
        "temp": sst(0, 42, np.array([2, 1])),
    }
    table = read([data, buoys], "0.3,auto", columns="sst=temp")
    assert [case.time.day for case in table.cases] == [1, 2, 3] and all(map(is_right, table.cases))
    assert [set(case.instruments) for case in table.cases] == [{0}, {1}, {0, 1}]
    last = table.cases[2]
    assert np.array_equal(last.readings.sigma, np.where(last.instruments, np.nan, 0.3), equal_nan=True)
    assert (last.readings.points == [0, 42]).all(1).sum() == 2 and last.stations[last.instruments == 1] == ["A"]
    assert len(read([data.isel(time=[1]), buoys], [0.3, 0.1], columns="sst=temp").cases) == 2
    with pytest.raises(PgdError, match="3 values for 2 sources"):
        read([data, buoys], [1, 2, 3])


def test_sources_without_times_are_merged_only_where_it_is_clear():
    data, undated = images(np.random.default_rng(0)), {"lon": [0.5], "lat": 42, "sst": 11.0}
    case = read([undated, data.isel(time=[0])]).pick(None)
    assert case.name == "2021-03-01" and set(case.instruments) == {0, 1}
    named = read([{**undated, "case": ["a", "b"]}, {**undated, "case": ["b", "c"]}])
    assert [(case.name, len(case.readings)) for case in named.cases] == [("a", 1), ("b", 2), ("c", 1)]
    with pytest.raises(PgdError, match="belong together"):
        read([undated, data])
    rows = [{"lon": 0, "lat": 42, "sst": 11.0}, {"lon": 1, "lat": 42, "sst": 12.0}]
    assert read(rows).pick(None).instruments is None
