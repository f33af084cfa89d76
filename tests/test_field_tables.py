"""What public archives and loggers write: packed tables, CF's features, quality flags, units and stray stations."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pyarrow
import pytest
import xarray

from pgd import Grid, PgdError
from pgd.data import units
from pgd.data.tables import table as limits
from pgd.data.tables.sensors import read_sensors

GLOBE = Grid((14, 10), (13, 9), origin=(4, 44), units=("degrees_east", "degrees_north"), names=("lon", "lat"))
COUNT, DAYS = 12, pd.date_range("2021-03-01", periods=3)
_rng = np.random.default_rng(0)
LON, LAT = np.sort(_rng.uniform(4, 17, COUNT)).round(3), _rng.uniform(44, 53, COUNT).round(3)
TAS = _rng.normal(10, 4, (len(DAYS), COUNT)).round(2)
NAMES = [f"S{number:02}" for number in range(COUNT)]
FRAME = pd.DataFrame({"lon": LON, "lat": LAT, "tas": TAS[0]})
CSV, BAD = FRAME.to_csv(index=False).encode(), np.isin(np.arange(COUNT), [2, 5, 9])


def read(source, tmp_path=None, **options):
    if isinstance(source, bytes):
        (tmp_path / "readings").write_bytes(source)
        source = tmp_path / "readings"
    return read_sensors(source, ["tas"], GLOBE, **{"units": {"tas": "degC"}, "calendar": "standard", **options})


def holds(case, kept=slice(None), day=0):
    found, expected = case.readings, np.column_stack([LON, LAT, TAS[day]])[kept]
    return len(found) == len(expected) and np.allclose(np.column_stack([found.points, found.value]), expected, 0, 1e-9)


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as tape:
        (member := tarfile.TarInfo("data/t.csv")).size = len(content)
        tape.addfile(member, io.BytesIO(content))
    return file.getvalue()


def feather(frame):
    frame.to_feather(file := io.BytesIO())
    return file.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda content: pyarrow.compress(content, "zstd", asbytes=True),
    "zip": lambda content: zipped(**{"README.txt": "Read me", "a/t.csv": content, "__MACOSX/a/._t.csv": "\0"}),
    "tar.gz": tarred,
}


@pytest.mark.parametrize("packer", PACKERS)
def test_a_packed_table_is_read_by_its_first_bytes_and_within_the_limit(tmp_path, monkeypatch, packer):
    pack = PACKERS[packer]
    for content in (CSV, CSV.decode().encode("utf-16"), FRAME.to_parquet()):
        assert holds(read(pack(content), tmp_path).pick(None))
    with pytest.raises(PgdError, match="truncated"):
        read(pack(CSV)[:-30], tmp_path)
    monkeypatch.setattr(limits, "MAX_BYTES", 10**6)
    with pytest.raises(PgdError, match="unpacked, holds more than 1 MB"):
        read(pack(CSV * 5000), tmp_path)


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, feather])
def test_columnar_files_keep_their_times_and_stay_within_the_limit(tmp_path, monkeypatch, write):
    content = write(FRAME.assign(time=pd.Timestamp("2021-03-01 01:00", tz="CET"), station=NAMES))
    case = read(content, tmp_path).pick("2021-03-01T00:00")
    assert holds(case) and case.stations.tolist() == NAMES
    with pytest.raises(PgdError, match="truncated"):
        read(content[:-20], tmp_path)
    monkeypatch.setattr(limits, "MAX_BYTES", 10**6)
    with pytest.raises(PgdError, match="unpacked, holds more than 1 MB"):
        read(write(pd.DataFrame(np.zeros((50_000, 3)), columns=FRAME.columns)), tmp_path)


@pytest.mark.filterwarnings("error::pgd.errors.PgdWarning")
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (np.random.default_rng(0).bytes(3000), "binary file"),
        (np.arange(500, dtype="<i4").tobytes(), "binary file"),
        (np.linspace(0, 1, 500).tobytes(), "binary file"),
        (b"%PDF-1.7\n" + CSV, "PDF"),
        (zipped(a=CSV, b=CSV), "must hold one table, and holds a, b"),
    ],
    ids=["random", "integers", "floats", "pdf", "two tables"],
)
def test_other_files_are_named_for_what_they_are(tmp_path, content, message):
    with pytest.raises(PgdError, match=message):
        read(content, tmp_path)


def features(layout, rng):
    """The same readings in each of CF's layouts, under random names. The last station lacks the last day."""
    x, y, time, name, one, sample = (f"{letter}{rng.integers(100)}q" for letter in "abcdef")
    day, station = (index.ravel()[:-1] for index in np.indices(TAS.shape))
    order = np.argsort(station, kind="stable") if layout == "contiguous" else rng.permutation(len(day))
    day, station, padded = day[order], station[order], np.append(TAS.ravel()[:-1], np.nan).reshape(TAS.shape)
    places = {x: (one, LON, {"units": "degrees_east"}), y: (one, LAT, {"standard_name": "latitude"})}
    places[name] = (one, np.array(NAMES, rng.choice(["S", "U"])), {"cf_role": "timeseries_id"})
    ragged = {"tas": (sample, TAS[day, station]), time: (sample, DAYS[day])}
    variables = {
        "orthogonal": {"tas": ((time, one), padded), time: DAYS},
        "incomplete": {
            "tas": ((sample, one), padded),
            time: ((sample, one), np.where(np.isnan(padded), np.datetime64("NaT"), DAYS.values[:, None])),
        },
        "contiguous": {**ragged, "n": (one, np.bincount(station), {"sample_dimension": sample})},
        "indexed": {**ragged, "n": (sample, station, {"instance_dimension": one})},
        "profiles": {
            "tas": ("level", TAS[day, station]),
            "depth": ("level", np.ones(len(day))),
            time: ragged[time],
            "size": (sample, np.ones(len(day), int), {"sample_dimension": "level"}),
            "n": (sample, station, {"instance_dimension": one}),
        },
        "points": {**ragged, **{key: (sample, part[1][station], part[2]) for key, part in places.items()}},
        "trajectories": {
            "tas": ((sample, one), padded),
            time: ((sample, one), DAYS.values[:, None].repeat(COUNT, 1)),
            **{key: ((sample, one), np.tile(places[key][1], (len(DAYS), 1)), places[key][2]) for key in (x, y)},
        },
    }[layout]
    data = xarray.Dataset({**places, **variables})
    data["tas"] = (data["tas"] + 273.15).assign_attrs(units="K")
    return data[list(rng.permutation(list(data.data_vars)))].transpose(*rng.permutation(list(data.dims)))


@pytest.mark.parametrize(
    "layout", ["orthogonal", "incomplete", "contiguous", "indexed", "profiles", "points", "trajectories"]
)
def test_each_layout_of_cf_features_gives_the_same_cases(tmp_path, layout):
    rng = np.random.default_rng(len(layout))
    sources = [features(layout, rng)]
    for form in ("NETCDF3_CLASSIC", "NETCDF4"):
        features(layout, rng).to_netcdf(tmp_path / form, format=form)
        sources.append(tmp_path / form)
    for source in [*sources, gzip.compress(sources[1].read_bytes())]:
        table = read(source, tmp_path)
        assert len(table.cases) == 3 and "converted from K to degC" in " ".join(table.warnings)
        assert holds(table.pick("2021-03-02"), day=1) and holds(table.pick("2021-03-03"), slice(-1), 2)
        assert table.pick("2021-03-01").stations.tolist() == NAMES


def test_a_files_own_flags_are_read_by_their_meanings():
    meanings = {"flag_values": np.int8([0, 7]), "flag_meanings": "bad_data good_data"}
    data = xarray.Dataset.from_dataframe(FRAME).assign(check=("index", np.int8(7 * ~BAD), meanings))
    data["tas"].attrs["ancillary_variables"] = "check"
    assert holds(read(data).pick(None), ~BAD)


FLAG_HEADINGS = ["tas_qc", "TAS_QC", "qc_tas", "tas flag", "QC", "qc_flag", "Flag", "tasFlag", "tas_qartod_agg"]


def test_flags_in_any_spelling_leave_out_the_bad_readings(tmp_path):
    scales = [(1, 4), ("01", "04"), (1.0, 9.0), ("good", "bad"), ("PASS", "FAIL"), ("ok", "Suspect"), ("", "rejected")]
    for seed in range(30):
        rng = np.random.default_rng(seed)
        heading, (good, bad) = rng.choice(FLAG_HEADINGS), scales[rng.integers(len(scales))]
        frame = FRAME.assign(**{heading: np.where(BAD, bad, good)}, wind=1.5, wind_qc=rng.choice([1, 4], COUNT))
        frame.loc[2, "tas"] = -9999
        table = read(frame[rng.permutation(frame.columns)].to_csv(index=False).encode(), tmp_path)
        assert holds(table.pick(None), ~BAD) and f"{heading} marks 3 rows" in table.warnings[0], seed


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [("qc", 0, 1), ("flag", "", "X"), ("quality_level", 4, 1), ("qc", 4, 1), ("QC", "V", "Q")],
)
def test_flags_that_are_not_clear_are_refused_until_the_good_ones_are_named(heading, good, bad):
    frame = FRAME.assign(**{heading: np.where(BAD, bad, good)})
    with pytest.raises(PgdError, match=f"column {heading} flags some readings.*--good"):
        read(frame)
    assert holds(read(frame, good="blank" if good == "" else good).pick(None), ~BAD)
    assert holds(read(frame, good="all").pick(None)) and holds(read(frame, columns="flag=").pick(None))


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [("remark", "ok", "bad"), ("validity", "valid", "invalid"), ("tas_valid", 1, 0), ("TEMP_ADJUSTED_QC", 1, 4)],
)
def test_flags_under_unusual_headings(heading, good, bad):
    assert holds(read(FRAME.assign(**{heading: np.where(BAD, bad, good)})).pick(None), ~BAD)
    assert holds(read(FRAME.assign(wind_speed=1.0, wind_qc=np.where(BAD, "bad", "good"))).pick(None))


@pytest.mark.parametrize(
    "formats",
    [
        {"obs_year": "%Y", "obs_month": "%m", "obs_day": "%d", "obs_hour": "%H"},
        {"heure": "%H", "jour": "%d", "mois": "%m", "an": "%Y"},
        {"LST_DATE": "20200101", "LST_TIME": "%H%M", "UTC_DATE": "%Y%m%d", "UTC_TIME": "%H%M"},
        {"MESS_DATUM": "%Y%m%d%H"},
        {"logged": "%Y-%m-%d %H:%M"},
    ],
    ids=" ".join,
)
def test_times_under_unusual_headings(tmp_path, formats):
    times = pd.date_range("2021-03-01", periods=3, freq="6h")
    columns = [{heading: time.strftime(form) for heading, form in formats.items()} for time in times]
    frame = pd.concat(FRAME.assign(tas=values, **time) for values, time in zip(TAS, columns, strict=True))
    cases = read(frame.to_csv(index=False).encode(), tmp_path).cases
    assert [case.time.isoformat() for case in cases] == [time.isoformat() for time in times]
    assert all(holds(case, day=day) for day, case in enumerate(cases))


def test_a_flag_speaks_only_of_its_own_column():
    both = FRAME.assign(pr=1.0, pr_qc=np.where(BAD, "bad", "good"), is_valid=np.arange(COUNT) > 0, status="moored")
    assert np.bincount(read_sensors(both, ["tas", "pr"], GLOBE).pick(None).readings.field).tolist() == [11, 8]


@pytest.mark.parametrize(
    ("stated", "wanted", "given", "expected"),
    [
        ("K", "degree Celsius", 300, 26.85),
        ("C", "kelvin", 20, 293.15),
        ("deg F", "°C", 212, 100),
        ("mb", "Pa", 1013, 101300),
        ("mph", "m s**-1", 100, 44.704),
        ("kn", "km/h", 10, 18.52),
        ("kg m-2 s-1", "mm/day", 1e-4, 8.64),
        ("in", "kg m-2", 2, 50.8),
        ("%", "1", 35, 0.35),
        ("PSU", "1e-3", 35, 35),
        ("kN", "N", 2, 2000),
        ("Mm", "km", 2, 2000),
        ("MM", "m", 2, 0.002),
        ("Mbar", "bar", 2, 2e6),
        ("METERS", "100 km", 2e5, 2),
        ("kg.m-2.s-1", "mm/(3h)", 1e-4, 1.08),
        ("℃", "K", 20, 293.15),
        ("ppbv", "10^-6", 400, 0.4),
        ("degW", "degrees_east", 20, -20),
    ],
)
def test_units_as_people_type_them(stated, wanted, given, expected):
    assert units.conversion(stated, wanted).of_values(np.array([given])) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("stated", "wanted"), [("s", "Hz"), ("kN", "m/s"), ("dB", "1"), ("dBZ", "mm"), ("ug/m3", "ppb"), ("mm", "mm/day")]
)
def test_units_of_different_things_do_not_convert(stated, wanted):
    assert units.conversion(stated, wanted) is None


def test_a_unit_is_converted_wherever_it_is_stated_and_sigma_takes_no_offset(tmp_path):
    frame = FRAME.assign(tas=TAS[0] * 1.8 + 32, sigma=0.9)
    head, body = frame.to_csv(index=False).split("\n", 1)
    texts = [
        f"{head.replace('tas', 'tas (°F)')}\n{body}",
        f"{head.replace('tas', 'tas_degF')}\n{body}",
        f"{head}\ndeg,deg,F,\n{body}",
        f"#{head}\n#degrees_east,degrees_north,degF,degF\n{body}",
        frame.assign(sigma=0.5).rename(columns={"tas": "tas [F]", "sigma": "sigma [K]"}).to_csv(index=False),
        frame.assign(tas=frame["tas"].where(BAD, TAS[0]), sigma=0.5 + 0.4 * BAD, unit=np.where(BAD, "F", "C")).to_csv(),
    ]
    for text in texts:
        table = read(text.encode(), tmp_path)
        assert holds(table.pick(None)) and table.pick(None).readings.sigma == pytest.approx(0.5), text
        assert "tas was converted from" in " ".join(table.warnings)
    assert read(FRAME.rename(columns={"tas": "tas (Celsius)"})).warnings == []
    assert "no known unit" in read(FRAME.rename(columns={"tas": "tas (measured)"})).warnings[0]
    with pytest.raises(PgdError, match="tas in m/s, which cannot be converted to the prior's degC"):
        read(FRAME.rename(columns={"tas": "tas (m/s)"}))


def test_coordinates_and_footprints_are_converted_too():
    table = {"x (km)": [1.5], "y [m]": [250], "footprint_x": [0.2], "u": [1.0]}
    readings = read_sensors(table, ["u"], Grid((9, 9), (2000, 2000), units=("m", "m"))).pick(None).readings
    assert readings.points.tolist() == [[1500, 250]] and readings.footprint.tolist() == [[200, 0]]
    assert holds(read({"lon (degW)": -LON, "lat (N)": LAT, "tas": TAS[0]}).pick(None))


def test_stations_outside_are_skipped_by_name_unless_the_coordinates_must_be_wrong():
    table = read(FRAME.assign(station=NAMES, lon=LON + 40 * BAD))
    assert holds(table.pick(None), ~BAD) and "outside the domain (station S02, S05, S09)" in table.warnings[0]
    for wrong in (FRAME.assign(lon=LAT, lat=LON), FRAME.assign(lon=LON + 40 * ~BAD)):
        with pytest.raises(PgdError, match="outside the domain.*order and units"):
            read(wrong)
    lon, lat = np.random.default_rng(0).uniform([-10, 35], [30, 70], (400, 2)).T
    inside = (np.abs(lon - 10.5) <= 7) & (np.abs(lat - 48.5) <= 5)
    assert len(read({"lon": lon, "lat": lat, "tas": 1.0}).pick(None).readings) == inside.sum() < 100
