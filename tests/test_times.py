"""Dates in every spelling, on every calendar, and the cases that they make of a table."""

import json
from datetime import UTC, date, datetime, timedelta, timezone

import cftime
import numpy as np
import pandas as pd
import pytest

from pgd import Grid, PgdError
from pgd.data.tables.sensors import read_sensors
from pgd.domain import times

FORMATS = [
    "%Y-%m-%dT%H:%M:%S",
    "%Y-%m-%d %H:%M",
    "%Y/%m/%d %H:%M:%S",
    "%Y-%m-%d_%H:%M:%S",
    "%Y%m%d%H%M",
    "%Y%m%dT%H%M%SZ",
    "%d.%m.%Y %H:%M",
    "%d/%m/%Y %H:%M",
    "%m/%d/%y %I:%M %p",
    "%d-%b-%Y %H:%M:%S",
    "%B %d, %Y %I:%M:%S %p",
    "%a, %d %b %Y %H:%M:%S GMT",
    "%d%b%Y:%H:%M:%S",
    "%Y-%jT%H:%M",
]
SPLITS = [
    {"YYYY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
    {"YY": "%y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
    {"Year": "%Y", "Month": "%b", "Day": "%-d", "Hour": "%-H", "Minute": "%-M"},
    {"yr": "%Y", "mo": "%-m", "dy": "%-d", "hr": "%-H", "mn": "%-M"},
    {"YEAR": "%Y", "DOY": "%-j", "HHMM": "%-H%M"},
    {"year": "%Y", "month": "%m", "day": "%d", "time": "%H:%M"},
    {"Date": "%Y%m%d", "Time": "%H%M"},
    {"date": "%d/%m/%Y", "time": "%H:%M:%S"},
    {"date": "%Y-%m-%d", "hour": "%H", "min": "%M"},
    {"YYYYMMDD": "%Y%m%d", "HH": "%-H", "MM": "%-M"},
    {"valid": "%Y-%m-%d %H:%M"},
    {"obs_time": "%Y-%m-%dT%H:%MZ"},
]


def read(columns, calendar="standard", **options):
    count = max(len(column) for column in columns.values())
    table = {**columns, "x": 0.5, "y": 0.5, "u": np.arange(count) + 0.5}
    return read_sensors(table, ["u"], Grid((9, 9)), calendar=calendar, **options)


def stamps(table):
    return [None if case.time is None else times.to_iso(case.time) for case in table.cases]


def random_moments(rng):
    start = datetime(int(rng.integers(1975, 2060)), int(rng.integers(1, 13)), 20)  # the 20th shows where the day is
    return [start + timedelta(minutes=int(minutes)) for minutes in (610, *rng.choice(900_000, 5, replace=False) + 700)]


@pytest.mark.parametrize("form", FORMATS)
def test_each_spelling_gives_the_time_that_python_wrote(form):
    moments = random_moments(np.random.default_rng(FORMATS.index(form)))
    table = read({"time": (labels := [moment.strftime(form) for moment in moments])})
    assert stamps(table) == [moment.isoformat() for moment in moments]
    assert [case.name for case in table.cases] == labels


@pytest.mark.parametrize("split", SPLITS, ids=" ".join)
def test_a_date_in_several_columns_in_any_order_is_one_time(tmp_path, split):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        moments = random_moments(rng)
        frame = pd.DataFrame({name: [moment.strftime(form) for moment in moments] for name, form in split.items()})
        frame = frame.assign(x=0.5, y=0.25, u=range(6))
        frame[rng.permutation(frame.columns)].to_csv(tmp_path / "t", sep=",;\t"[seed], index=False)
        table = read_sensors(tmp_path / "t", ["u"], Grid((9, 9)), calendar="standard")
        assert stamps(table) == [moment.isoformat() for moment in moments]
        assert table.pick(moments[3].isoformat()).readings.value == [3]


@pytest.mark.parametrize(
    "columns",
    [
        {"time": ["2021-07-01T12:00+02:00", "2021-12-01 12:00 +0100"]},
        {"time": ["2021-07-01 12:00 CEST", "2021-12-01 06:00 EST"]},
        {"time (Europe/Paris)": ["2021-07-01 12:00", "2021-12-01 12:00"]},
        {"Time [UTC-3:30]": ["2021-07-01 06:30", "2021-12-01 07:30"]},
        {"datetime": ["2021-07-01 06:00", "2021-12-01 06:00"], "tz_cd": ["EDT", "EST"]},
        {"time": ["2021-07-01 15:30", "2021-12-01 16:30"], "utc_offset": [5.5, 5.5]},
        {
            "time (local)": ["2021-07-01 12:00", "2021-12-01 12:00"],
            "time_utc": ["2021-07-01 10:00", "2021-12-01 11:00"],
        },
        {"valid": [44378.416667, 44531.458333]},
        {"timestamp": [1625133600, 1638356400]},
        {"time (hours since 2021-07-01)": [10, 153 * 24 + 11]},
        {"time": pd.DatetimeIndex(["2021-07-01 12:00", "2021-12-01 12:00"], tz="Europe/Paris")},
    ],
    ids=lambda columns: " ".join(columns),
)
def test_times_are_in_utc(columns):
    assert stamps(read(columns)) == ["2021-07-01T10:00:00", "2021-12-01T11:00:00"]


def test_two_spellings_of_a_time_are_one_case_and_any_spelling_picks_it():
    table = read({"time": ["2021-03-02", "2021-03-01T13:00+01:00", "2021-03-01 12:00"]})
    assert [case.name for case in table.cases] == ["2021-03-02", "2021-03-01T13:00+01:00"]
    noon = datetime(2021, 3, 1, 12)
    zoned = noon.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=-5)))
    for name in ("1 Mar 2021 12:00", "2021030112", "2021-03-01", noon, zoned, np.datetime64(noon), pd.Timestamp(noon)):
        assert table.pick(name).index == 1
    assert table.pick(date(2021, 3, 2)).index == 0
    with pytest.raises(PgdError, match="Choose one case"):
        table.pick("2021-03")


def test_an_ambiguous_date_is_refused_unless_the_column_or_the_user_settles_it():
    labels = ["03/04/2021", "04/04/2021"]
    with pytest.raises(PgdError, match="03/04/2021 is ambiguous.*--dates"):
        read({"date": labels})
    assert stamps(read({"date": labels}, dates="mdy"))[0] == "2021-03-04T00:00:00"
    assert stamps(read({"date": [*labels, "13/04/2021"]}))[0] == "2021-04-03T00:00:00"
    assert stamps(read({"date": [*labels, "04/13/2021"]}))[0] == "2021-03-04T00:00:00"
    with pytest.raises(PgdError, match="different places"):
        read({"date": ["13/04/2021", "04/13/2021"]})
    without_calendar = read({"date": labels}, None)
    assert stamps(without_calendar) == [None, None] and "ambiguous" in without_calendar.warnings[0]


@pytest.mark.parametrize(
    ("labels", "calendar", "message"),
    [
        (["2021-02-30"], "standard", "2021-02-30 is no date on the standard calendar"),
        (["2020-02-29"], "noleap", "noleap"),
        (["2021-01-31"], "360_day", "360_day"),
        (["2021-01-01", "soon"], "standard", "'soon' is not a date"),
        (["2021-01-01 06:00 IST"], "standard", "time zone IST"),
    ],
)
def test_what_is_no_date_is_refused(labels, calendar, message):
    with pytest.raises(PgdError, match=message):
        read({"time": labels}, calendar)


def test_dates_are_on_the_priors_calendar():
    first, second = read({"time": ["2021-02-30T23:00-02:00", "2021-02-29"]}, "360_day").cases
    assert first.time == cftime.Datetime360Day(2021, 3, 1, 1) and second.time == cftime.Datetime360Day(2021, 2, 29)


def test_months_and_years_fall_where_the_archive_has_them():
    monthly, yearly = (
        times.Steps(times.as_time("1999-01-16T12:00"), 30.4),
        times.Steps(times.as_time("1999-07-02"), 365),
    )
    assert stamps(read({"month": ["2021-03"]})) == ["2021-03-01T00:00:00"]
    assert stamps(read({"year": [2021], "month": [3]}, steps=monthly)) == ["2021-03-16T12:00:00"]
    assert stamps(read({"case": ["2021-03"]}, steps=monthly)) == ["2021-03-16T12:00:00"]
    for heading in ("year", "time", "case"):
        assert stamps(read({heading: [2021]}, steps=yearly)) == ["2021-07-02T00:00:00"]


def test_numbers_and_names_are_no_dates():
    assert [case.time for case in read({"time": ["2000", "0.5"]}, None).cases] == [2000.0, 0.5]
    assert [case.time for case in read({"year": [0, 2021]}, None).cases] == [0.0, 2021.0]
    assert stamps(read({"case": ["2020-21", "2021-22"]})) == stamps(read({"case": [2020, 2021]})) == [None, None]
    numbers = read({"time": [10, 20]})
    assert stamps(numbers) == [None, None] and "holds no dates" in numbers.warnings[0]


def test_named_cases_keep_their_names_and_get_their_times():
    table = read({"case": ["storm", "calm", "calm"], "time": ["2021-03-02", "2021-03-01", "2021-03-05"]})
    assert [case.name for case in table.cases] == ["storm 2021-03-02", "calm 2021-03-01", "calm 2021-03-05"]
    table = read({"case": ["storm", "calm"], "time": ["2021-03-02", "2021-03-01"]})
    assert [case.name for case in table.cases] == ["storm", "calm"] and stamps(table)[1] == "2021-03-01T00:00:00"


def test_each_reading_keeps_its_stations_name():
    long = {"time": [1, 1, 2, 2], "site": list("BAAB"), "x": [1, 0, 0, 1], "y": 0, "u": [1.0, 2, 3, 4]}
    sites = {"station": ["B", "A"], "x": [1, 0], "y": 0}
    for table, options in ((long, {}), ({"time": [1, 2], "B": [1.0, 4], "A": [2.0, 3]}, {"stations": sites})):
        cases = read_sensors(table, ["u"], Grid((9, 9)), **options).cases
        found = [dict(zip(case.stations, case.readings.value, strict=True)) for case in cases]
        assert found == [{"A": 2, "B": 1}, {"A": 3, "B": 4}]
    assert read_sensors({**long, "site": [1, 2, 3, 4]}, ["u"], Grid((9, 9))).cases[0].stations is None


@pytest.mark.parametrize("calendar", ["standard", "proleptic_gregorian", "noleap", "all_leap", "360_day", "julian"])
def test_a_time_survives_json_and_days(calendar):
    time = times.as_time("1850-02-28T23:59:58.5", calendar)
    assert times.from_json(json.loads(json.dumps(times.to_json(time)))) == time
    assert times.from_days(times.to_days([time]), calendar) == [time]
    assert np.diff(times.to_days([time, time + timedelta(hours=36)])) == pytest.approx(1.5)


def test_months_since_a_date_are_months_of_the_calendar():
    assert times.to_labels(times.from_cf([0, 13, 1.5], "months since 2001-01-01", "noleap")) == [
        "2001-01-01",
        "2002-02-01",
        "2001-02-15",
    ]
