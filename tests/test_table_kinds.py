"""Tables as other programs write them. Each kind gives the clean readings, or a refusal that names the remedy."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pgd
from pgd import Grid, PgdError, PgdWarning
from pgd.data.tables.sensors import read_sensors

X, Y, U, V = np.random.default_rng(0).uniform(0.1, 0.9, (4, 12)).round(4)
FRAME = pd.DataFrame({"x": X, "y": Y, "u": U})
GAPS = np.isin(np.arange(12), [2, 7])


def lines(form, *columns):
    return "".join(form.format(*row) + "\n" for row in zip(*columns, strict=True))


def read(tmp_path, content, case=None, name="table.txt", grid=None, **options):
    if isinstance(content, str):
        (tmp_path / name).write_text(content)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = read_sensors(
            tmp_path / name if isinstance(content, str) else content, ("a", "u"), grid or Grid((9, 9)), **options
        )
    assert all(warning.category is PgdWarning for warning in caught)
    return table.pick(case).readings, " ".join(str(warning.message) for warning in caught)


def is_clean(readings, kept=slice(None)):
    expected = sorted(np.column_stack([np.ones(12), X, Y, U])[kept].tolist())
    found = np.column_stack([readings.field, readings.points, readings.value])
    return len(found) == len(expected) and np.allclose(found, expected, 1e-15, 0)  # pandas 2 may miss the last bit


BODY, ROWS = lines("{} {} {}", X, Y, U), range(1, 13)
KINDS = {
    "savetxt": "# x y u v\n" + lines("{:.18e} {:.18e} {:.18e} {:.18e}", X, Y, U, V),
    "savetxt, header with commas": "# x,y,u\n" + BODY,
    "savetxt, rows with commas": "# x y u\n" + lines("{},{},{}", X, Y, U),
    "comment sign and tabs": "#\tx\ty\tu\n" + lines("{}\t{}\t{}", X, Y, U),
    "openfoam raw": "# u  POINT_DATA 12\n# x y z  u\n" + lines("{} {} 0.005 {}", X, Y, U),
    "comsol": "% Model: x y.mph\n% Nodes: 12\n% x      y      u (m/s) @ t=0\n" + lines("{}    {}    {}", X, Y, U),
    "comsol csv": "% Version,6.1\n% X,Y,u (1)\n" + lines("{},{},{}", X, Y, U),
    "gnuplot": "# x and y in m\n# x y u\n# first scan\n" + BODY.replace("\n", "\n\n", 5) + "# end\n",
    "paraview": '"u","Points:0","Points:1","Points:2"\n' + lines("{},{},{},0", U, X, Y),
    "fluent": "nodenumber,  x-coordinate,  y-coordinate,  u\n" + lines("{:10}, {:.9E}, {:.9E}, {:.9E}", ROWS, X, Y, U),
    "fluent, spaces": "cellnumber  x-coordinate  y-coordinate  u\n"
    + lines("{:10} {:.9E} {:.9E} {:.9E}", ROWS, X, Y, U),
    "r": '"x" "y" "u"\n' + lines('"{}" {} {} {}', ROWS, X, Y, U),
    "r, semicolons": '"x";"y";"u"\n' + lines('"{}";{};{};{}', ROWS, X, Y, U).replace(".", ","),
    "r, named rows": "x y u\n" + lines("s{} {} {} {}", ROWS, X, Y, U),
    "to_string": FRAME.to_string(),
    "to_csv": FRAME.to_csv(),
    "gslib": "Survey of x y\n3\nX location\nY\nu\n" + BODY,
    "tecplot": 'TITLE = "t"\nVARIABLES = "X [m]", "Y [m]"\n"u"\nZONE T="a", I=4, J=3\nF=POINT\n DT=(SINGLE SINGLE)\n'
    + BODY,
    "tecplot, elements": "variables=x,y,u\nzone N=12, E=2, DATAPACKING=POINT, ZONETYPE=FETRIANGLE\n"
    + BODY
    + "1 1 1\n1 1 2\n",
    "tecplot, block": "VARIABLES=x y u\nZONE I=12 DATAPACKING=BLOCK\n"
    + lines("{} {} {}", *np.reshape([X, Y, U], (-1, 3)).T),
    "latitude first": "Latitude;LON;u\n" + lines("{};{};{}", Y, X, U),
    "unit suffixes": "x_m,y/m,u_K,u_std\n" + lines("{},{},{},{}", X, Y, U, V),
    "units row": "x y u\n[m] [m] [-]\n--- --- ---\n" + BODY,
    "fortran": "x y u\n" + lines("{:.6E} {:.6E} {:.6E}", X, Y, U).replace("E", "D"),
    "names that look like comments": "id,x,y,u\n" + lines("#{},{},{},{}", ROWS, X, Y, U),
    "remarks on some rows": "x y u note\n" + BODY.replace("\n", " wet\n", 3),
    "a remark of two lines": 'note,x,y,u\n"pump\noff"' + lines(",{},{},{}", X, Y, U),
    "a temperature called T": "x,y,u,T\n" + lines("{},{},{},{}", X, Y, U, V),
    "a clock within one case": "case,time,x,y,u\n" + lines("A,{},{},{},{}", ROWS, X, Y, U),
    "index of a DataFrame": FRAME.set_index(["x", "y"]),
    "structured array": FRAME.to_records(index=False),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gives_the_clean_readings(tmp_path, kind):
    assert is_clean(read(tmp_path, KINDS[kind])[0])


def test_blank_cells_of_a_printed_report_stay_in_their_columns(tmp_path):
    report = FRAME.assign(u=np.where(GAPS, np.nan, U), v=V)
    for index in (False, True):
        readings, said = read(tmp_path, report.to_string(na_rep="", index=index))
        assert is_clean(readings, ~GAPS) and "2 missing values skipped (row 4, 9)" in said


@pytest.mark.parametrize("times", [("10", "20.0"), ("2024-03-01 06:00", "2024-03-01 12:00"), ("01/02/24", "02/01/24")])
@pytest.mark.parametrize("separator", [",", " "])
def test_each_time_is_a_case_named_as_written(tmp_path, times, separator):
    text = "Time x y u\n" + lines("@0 {} {} {}", X, Y, V) + lines("@1 {} {} {}", X, Y, U)
    text = text.replace(" ", separator).replace("@0", times[0]).replace("@1", times[1])
    assert is_clean(read(tmp_path, text, times[1])[0])
    with pytest.raises(PgdError, match=f"case=.*{times[0]}, {times[1]}"):
        read(tmp_path, text)


def test_probes_and_zones_give_one_case_a_time(tmp_path):
    probes = (
        lines("# Probe {} ({} {} 0)", ROWS, X, Y)
        + "# Time\n"
        + lines("{} " + "{} " * 12, [1, 2], *zip(V, U, strict=True))
    )
    assert is_clean(read(tmp_path, probes, "2", name="u")[0])
    zones = (
        "VARIABLES=x,y,u\nZONE I=12, SOLUTIONTIME=0.5\n" + lines("{} {} {}", X, Y, V) + "ZONE I=12, SOLUTIONTIME=1.5\n"
    )
    assert is_clean(read(tmp_path, zones + BODY, "1.5")[0])


def test_stations_place_the_columns_or_the_rows_of_a_logger(tmp_path):
    sites = pd.DataFrame({"station": [f"S{row}" for row in ROWS], "x": X, "y": Y, "field": "u"})
    sites[::-1].to_csv(tmp_path / "sites.csv", index=False)
    wide = pd.DataFrame([V, U], pd.Index([10, 20], name="time"), sites["station"]).assign(battery=3.5)
    readings, said = read(tmp_path, wide.to_csv(), "20", stations=tmp_path / "sites.csv")
    assert is_clean(readings) and "battery" in said
    assert is_clean(read(tmp_path, "station,u\n" + lines("S{},{}", ROWS, U), stations=sites)[0])
    with pytest.raises(PgdError, match="--stations"):
        read(tmp_path, wide.to_csv())


@pytest.mark.parametrize("mark", [-9999, -999.9, 9999, -99.99, 1e20, -32768, 9.96921e36])
def test_the_mark_of_a_gap_is_refused_until_it_is_named(tmp_path, mark):
    text = "x,y,u\n" + lines("{},{},{}", X, Y, np.where(GAPS, mark, U))
    with pytest.raises(PgdError, match="row 4.*--missing"):
        read(tmp_path, text)
    assert is_clean(read(tmp_path, text, missing=mark)[0], ~GAPS)
    assert len(read(tmp_path, text, missing="none")[0]) == 12


def test_a_pressure_of_999_among_others_is_a_reading(tmp_path):
    assert 999 in read(tmp_path, FRAME.assign(u=np.append(999, 1000 + 10 * U[1:])))[0].value


def test_huge_values_among_their_like_are_readings(tmp_path):
    assert len(read(tmp_path, FRAME.assign(u=U * 1e24))[0]) == 12


@pytest.mark.parametrize("bad", [0, 1])
def test_a_mask_shows_its_bad_rows_by_their_zeros(tmp_path, bad):
    masked = FRAME.assign(mask=np.where(GAPS, bad, 1 - bad))
    readings, said = read(tmp_path, masked.assign(u=U * ~GAPS).to_csv(index=False))
    assert is_clean(readings, ~GAPS) and "column mask marks 2 rows" in said
    with pytest.raises(PgdError, match="mask.*--missing"):
        read(tmp_path, masked)
    assert is_clean(read(tmp_path, masked, columns="mask=")[0])


def test_columns_name_headings_or_numbers(tmp_path):
    text = "Well,Hochwert,Rechts,water level (m)\n" + lines("w{},{},{},{}", ROWS, Y, X, U)
    with pytest.raises(PgdError, match="Hochwert, Rechts.*--columns"):
        read(tmp_path, text)
    assert is_clean(read(tmp_path, text, columns="x=Rechts,y=Hochwert,u=water level (m)")[0])
    assert is_clean(read(tmp_path, BODY, columns={"x": 1, "y": 2, "u": 3})[0])
    assert is_clean(read(tmp_path, FRAME.to_numpy(), columns="x=1,y=2,u=3")[0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x y u v\n0.1 0.2 0.35 0.4\n0.15 0.2 0.4\n", "row 3 has fewer cells"),
        ("x y u z id\n0.1 0.2 0.35 0 s1\n0.15 0.2 0 s2\n", "row 3 has fewer cells"),
        ("x y u\n" + lines("{} {} {} {}", X, Y, U, V), "4 cells under 3 headings"),
        ("frame,x,y,u\n" + lines("1,{},{},{}", X, Y, U) + lines("2,{},{},{}", X, Y, V), "--columns case=frame"),
        ("x,y,z,u\n" + lines("{},{},1,{}", X, Y, U) + f"{X[0]},{Y[0]},2,0.5\n", "--columns case=z"),
        ("x,y,z,u\n" + lines("{},0.5,{},{}", X, Y, U), "--columns y=z"),
        ("VARIABLES=x,y,u\nZONE I=13, F=POINT\n" + BODY, "truncated"),
        (BODY, "--columns"),
    ],
)
def test_an_ambiguous_table_is_refused_with_the_remedy(tmp_path, content, message):
    with pytest.raises(PgdError, match=message):
        read(tmp_path, content)


def test_longitudes_take_the_range_of_the_grid(tmp_path):
    def globe(origin, size, periodic):
        return Grid((36, 9), (size, 160), (periodic, False), (origin, -80), units=("degrees_east", "degrees_north"))

    table = {"lon": [-170, -5, 360, 20], "lat": [0, 1, 2, 89], "u": 1.0}
    assert read(tmp_path, table, grid=globe(0, 360, True))[0].points.tolist() == [[0, 2], [20, 80], [190, 0], [355, 1]]
    assert read(tmp_path, {**table, "lon": [190, 355, 0, 20]}, grid=globe(-180, 360, True))[0].points[0, 0] == -170
    assert "2 readings outside the domain (row 3, 4)" in read(tmp_path, table, grid=globe(185, 170, False))[1]


def test_recover_warns_and_says_how_it_read_and_keeps_every_digit(capsys):
    frame = pd.concat([FRAME, FRAME[:2]]).assign(u=lambda own: np.float32(own["u"] / 300), battery=range(14))
    with pytest.warns(PgdWarning) as caught:
        posterior = pgd.recover("poisson", frame, noise=0.01, sampler="gaussian", draws=2)
    said = " ".join(str(warning.message) for warning in caught)
    assert "battery" in said and "2 repeated readings" in said and "1 case, 12 readings" in capsys.readouterr().out
    assert set(posterior.readings.value) == set(frame["u"].astype(float))
