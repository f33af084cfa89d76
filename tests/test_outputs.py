"""predictions.nc, the tables and the page of a series, through the commands and the Python calls."""

import base64
import json
import re
import zlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import predict, read, words

import pgd
import pgd.train

LAT, LON = np.linspace(70, 20, 8), np.linspace(330, 350, 9)
DAYS = [43, 41, 42]
AT = {"name": ["=node", "between", "land"], "lon": [-25.0, -23.75, -30.0], "lat": [20.0, 20.0, 70.0]}
EXCEED = {"air": 281.0}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Forty days to train on, with 360 days a year, a falling latitude and some land; and three later ones."""
    folder, rng = tmp_path_factory.mktemp("outputs"), np.random.default_rng(0)
    waves = np.stack([np.cos(i * LAT[:, None] / 25 + j * LON / 12) for i in range(3) for j in range(3)])
    values = np.tensordot(rng.standard_normal((2, 44, 9)), waves, 1)
    values[..., :2, :2] = np.nan
    dims, air = ("day", "lat", "lon"), {"units": "K", "standard_name": "air_temperature"}
    archive = xr.Dataset(
        {"air": (dims, 280 + values[0], air), "slp": (dims, 1000 + values[1], {"units": "hPa"})},
        {
            "day": ("day", np.arange(44) + 0.5, {"units": "days since 2000-01-20", "calendar": "360_day"}),
            "lat": ("lat", LAT, {"units": "degrees_north"}),
            "lon": ("lon", LON, {"units": "degrees_east"}),
        },
    )
    archive.to_netcdf(folder / "all.nc")
    archive.isel(day=slice(40)).to_netcdf(folder / "archive.nc")
    pgd.train.main(words("--data", folder / "archive.nc", "--out", folder / "prior", "--model.network", "none"))
    readings = xr.decode_cf(archive).isel(day=DAYS, lat=[2, 4, 6], lon=[1, 4, 7]).to_dataframe().reset_index()
    readings.rename(columns={"day": "time"}).to_csv(folder / "readings.csv", index=False)
    pd.DataFrame(AT).to_csv(folder / "at.csv", index=False)
    predict(folder / "out", *options(folder), "--at", folder / "at.csv", "--exceed", "air=281")
    return folder


def options(run):
    return ["--prior", run / "prior", "--sensors", run / "readings.csv", "--noise", 0]


def draws_of(run):
    """`(day, draw, lat, lon)`, in the archive's order."""
    return read(run / "out/predictions.h5", "samples/air")[np.argsort(DAYS)].transpose(0, 1, 3, 2)[:, :, ::-1]


def test_the_maps_lie_on_the_archives_dimensions(run):
    out, archive = xr.load_dataset(run / "out/predictions.nc"), xr.load_dataset(run / "all.nc")
    error = out["air"] - archive["air"]
    assert error.dims == ("day", "lat", "lon") and error.shape == (3, 8, 9) and np.array_equal(out["lat"], LAT)
    assert np.array_equal(out["day"], archive["day"][41:])
    assert (out["day"].encoding["units"], out["day"].encoding["calendar"]) == ("days since 2000-01-20", "360_day")
    assert abs(error[:, [2, 4, 6], [1, 4, 7]]).max() < 0.05
    assert np.allclose(out["air"], draws_of(run).mean(1), equal_nan=True)
    assert set(out) == {f"{f}{end}" for f in ("air", "slp") for end in ("", "_std", "_p05", "_p95")} | {
        "air_exceedance"
    }
    assert all(np.array_equal(out[name].isnull(), error.isnull()) for name in out)
    assert out["air_std"].attrs["standard_name"] == "air_temperature standard_error" and out["slp_p95"].units == "hPa"
    assert (out["air_exceedance"].where(out["air_p05"] > 281) < 0.95).sum() == 0
    assert (out["air_exceedance"].where(out["air_p95"] < 281) > 0.05).sum() == 0
    assert (out["lat"].standard_name, out["lon"].standard_name, out.Conventions) == ("latitude", "longitude", "CF-1.8")
    names = read(run / "out/predictions.h5", "case_name")
    assert [name[:10] for name in names] == [b"2000-03-03", b"2000-03-01", b"2000-03-02"]


def test_the_quantities_are_weighted_by_area(run):
    table, draws = pd.read_csv(run / "out/quantities.csv").set_index(["field", "quantity"]).sort_index(), draws_of(run)
    weights = np.cos(np.deg2rad(LAT))[:, None] * np.isfinite(draws[0, 0])
    expected = {"area_mean": np.nansum(draws * weights, (2, 3)) / weights.sum(), "max": np.nanmax(draws, (2, 3))}
    for quantity, values in (expected | {"min": np.nanmin(draws, (2, 3))}).items():
        rows = table.loc["air", quantity]
        assert np.allclose(rows["mean"], values.mean(1)) and np.allclose(rows["std"], values.std(1, ddof=1), atol=1e-4)
        assert (rows["p05"] <= rows["mean"]).all() and (rows["mean"] <= rows["p95"]).all()
    likeliest = xr.load_dataset(run / "out/predictions.nc")["air_exceedance"].max(["lat", "lon"])
    assert (table.loc["air", "exceeded"]["mean"].to_numpy() >= likeliest - 1e-6).all()
    assert ("slp", "exceeded") not in table.index


def test_points_come_back_as_they_were_given(run):
    table, out = pd.read_csv(run / "out/points.csv"), xr.load_dataset(run / "out/predictions.nc")
    assert list(table) == ["time", "name", "lon", "lat", "field", "mean", "std", "p05", "p95"]
    air = table[table["field"] == "air"].set_index("name")
    assert len(table) == 3 * 3 * 2 and air["lon"].tolist() == 3 * AT["lon"]
    for column, name in (("mean", "air"), ("std", "air_std"), ("p95", "air_p95")):
        assert np.allclose(air.loc["'=node", column], out[name][:, -1, 2], atol=1e-4)
    assert np.allclose(air.loc["between", "mean"], out["air"][:, -1, 2:4].mean("lon"))
    assert air.loc["land", "mean"].isna().all() and "on masked nodes" in (run / "out/report.html").read_text()


def test_the_python_calls_give_the_same(run):
    arguments, asked = (run / "prior", run / "readings.csv"), {"noise": 0, "exceed": EXCEED, "quiet": True}
    out, points = xr.load_dataset(run / "out/predictions.nc"), pd.read_csv(run / "out/points.csv")
    series = pgd.recover_series(*arguments, at=AT, quantities=True, **asked)
    xr.testing.assert_allclose(series[list(out)], out, atol=1e-4)
    assert np.allclose(series["air_at_p05"].values.ravel(), points.query("field == 'air'")["p05"], equal_nan=True)
    assert np.allclose(series["air_max"], np.nanmax(draws_of(run), (2, 3)).mean(1))
    posterior = pgd.recover(*arguments, case="2000-03-02", at=AT, **asked)
    xr.testing.assert_allclose(posterior.to_xarray(), out.isel(day=[1]), atol=1e-3)
    assert np.allclose(posterior.points["mean"], points["mean"][6:12], equal_nan=True)
    assert posterior.quantities["quantity"].tolist()[:4] == ["area_mean", "max", "min", "exceeded"]


def test_a_gap_and_a_forecast_are_in_the_maps_and_not_among_the_cases(run, tmp_path, blank_panels):
    readings = pd.read_csv(run / "readings.csv")
    readings[~readings["time"].str.startswith("2000-03-02")].to_csv(table := tmp_path / "gap.csv", index=False)
    given = ["--prior", run / "prior", "--sensors", table, "--forecast", 1, "--beside", "interpolate"]
    assert predict(tmp_path / "out", *given)["cases"] == 2 == len(read(tmp_path / "out/predictions.h5", "case_name"))
    out = xr.load_dataset(tmp_path / "out/predictions.nc")
    assert out["day"].dt.day.values.tolist() == [1, 2, 3, 4] and out["air_p95"][:, -1].notnull().all()
    assert re.findall(r":00: ([\w ]+)", (tmp_path / "out/report.html").read_text())[:4] == [
        *("18 readings", "no readings", "18 readings", "forecast")
    ]
    assert "forecast: 1" in (tmp_path / "out/interpolate/config.yaml").read_text()
    ahead = pgd.recover(run / "prior", table, forecast=1, case="2000-03-04", quiet=True)
    xr.testing.assert_allclose(ahead.to_xarray(), out.isel(day=[3]), atol=1e-3)


def test_a_resumed_run_writes_the_same_files(run, tmp_path, monkeypatch):
    given = [*options(run), "--at", run / "at.csv", "--exceed", "air=281"]
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("pgd.reporting.series.Slider.add", lambda *_: 1 / 0)
        predict(tmp_path, *given)
    assert not [*tmp_path.glob("*.nc"), *tmp_path.glob("*.csv"), *tmp_path.glob("*-tmp")]
    predict(tmp_path, *given, "--resume")
    for name in ("predictions.nc", "quantities.csv", "points.csv", "panels/series.json"):
        assert (tmp_path / name).read_bytes() == (run / "out" / name).read_bytes()


def test_the_sliders_frames_are_the_maps(run):
    page, air = (run / "out/report.html").read_text(), xr.load_dataset(run / "out/predictions.nc")["air"].values
    assert page.index('class="verdict"') < page.index('class="warning"') < page.index('type="range"')
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)"', page)} == {"data:"}
    row = json.loads(re.search(r'id="series">(.*?)</script>', page)[1])["rows"][0]
    film = row["tiles"][0]["films"][0]
    pixels = np.frombuffer(zlib.decompress(base64.b64decode(row["pixels"])), "<i4").reshape(row["height"], -1)
    frames = np.frombuffer(zlib.decompress(base64.b64decode(film["frames"])), np.uint8).reshape(3, -1)
    for frame, (low, high), expected in zip(frames, film["ranges"], air, strict=True):
        painted = np.where(pixels >= 0, low + (high - low) * (frame[pixels] / 255), np.nan)
        assert np.allclose(painted, expected, 0, (high - low) / 500, equal_nan=True)


def test_two_variables_of_an_archive_are_not_cause_and_effect(run):
    assert "no equation: air, slp" in pgd.FieldDataset(run / "archive.nc").describe()


@pytest.mark.parametrize(
    "extra, message",
    [
        (["--exceed", "rain=1"], "not among the fields"),
        (["--exceed", "air"], "a field and a number"),
        (["--exceed", "air=nan"], "finite"),
    ],
)
def test_a_bad_threshold_is_refused_before_the_work(run, tmp_path, extra, message):
    with pytest.raises(pgd.PgdError, match=message):
        predict(tmp_path / "out", *options(run), *extra)
    assert not (tmp_path / "out").exists()


def test_the_users_own_points_are_never_replaced(run, tmp_path):
    (tmp_path / "points.csv").write_text(mine := "lon,lat\n340,40\n")
    with pytest.raises(pgd.PgdError, match="is an input"):
        predict(tmp_path, *options(run), "--at", tmp_path / "points.csv", "--overwrite")
    assert (tmp_path / "points.csv").read_text() == mine
