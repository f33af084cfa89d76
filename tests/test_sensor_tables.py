import numpy as np
import openpyxl
import pytest

from pgd import Grid, PgdError
from pgd.data.tables.sensors import read_sensors

CLEAN = "x,y,field,value\n0.25,0.5,a,3.5\n0.75,0.125,u,-0.002\n1,0,a,12\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPELLINGS = {
    "semicolons and decimal commas": GERMAN.encode(),
    "semicolons": CLEAN.replace(",", ";").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "tabs and decimal commas": GERMAN.replace(";", "\t").encode(),
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.split()).encode(),
    "separator hint": f"sep=;\n{GERMAN}".encode(),
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "western code page": f"Messung März – 20 °C\n{GERMAN}".encode("cp1252"),
    "cyrillic code page": f"Измерения Ѓ\n{GERMAN}".encode("cp1251"),
    "windows line ends": CLEAN.replace("\n", "\r\n").encode(),
    "old mac line ends": CLEAN.replace("\n", "\r").encode(),
    "capitals": CLEAN.upper().encode(),
    "spaces": CLEAN.replace(",", " ,\u00a0 ").encode(),
    "units in the header": CLEAN.replace("x,y", "x (m),y [m]").encode(),
    "typographic minus and exponent": CLEAN.replace("-0.002", "−2E-3").encode(),
    "digits of full width": CLEAN.replace("3.5", "３．５").encode(),
    "column order": b"value,field,y,x\n3.5,a,0.5,0.25\n-0.002,u,0.125,0.75\n12,a,0,1\n",
    "row order": b"x,y,field,value\n1,0,a,12\n0.75,0.125,u,-0.002\n0.25,0.5,a,3.5",
    "title": f"Borehole survey, north site\n\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n").encode(),
    "extra columns": b'id,x,y,field,value,note,\n1,0.25,0.5,a,3.5,"wet, cold",\n2,0.75,0.125,u,-0.002\n3,1,0,a,12,,\n',
    "a column for each field": b"x,y,A,u\n0.25,0.5,3.5,\n0.75,0.125,NaN,-0.002\n1,0,12,n/a\n",
}


def table(tmp_path, content, **options):
    path = tmp_path / "readings.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_sensors(path, ("a", "u"), Grid((9, 9)), **options)


def rows(result):
    (case,) = result.cases
    return np.column_stack(list(case.readings.arrays().values())).tolist()


def test_the_clean_table(tmp_path):
    assert rows(table(tmp_path, CLEAN)) == [[0, 0.25, 0.5, 3.5, 0], [0, 1, 0, 12, 0], [1, 0.75, 0.125, -0.002, 0]]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_equals_the_clean_table(tmp_path, spelling):
    assert rows(table(tmp_path, SPELLINGS[spelling])) == rows(table(tmp_path, CLEAN))


def test_a_workbook_equals_the_clean_table(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in (
        ["Survey"],
        [],
        ["X", "Y", "Field", "Value"],
        [0.25, 0.5, "a", 3.5],
        [0.75, 0.125, "u", "-0.002"],
        [1, 0, "a", 12],
    ):
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    assert rows(read_sensors(tmp_path / "book.xlsx", ("a", "u"), Grid((9, 9)))) == rows(table(tmp_path, CLEAN))


def test_missing_values_are_skipped_and_counted(tmp_path):
    result = table(tmp_path, CLEAN + "0.1,0.1,a,\n0.2,0.1,u,NaN\n0.3,0.1,u,#N/A\n#DIV/0!,0,u,1\n")
    assert result.missing == 4 and rows(result) == rows(table(tmp_path, CLEAN))


def test_repeated_readings_are_weighted_by_precision(tmp_path):
    result = table(tmp_path, "x,y,u,sigma\n0,0,1,1\n0,0,6,2\n1,1,4,\n1,1,6,\n1,1,100,5\n")
    assert result.repeated == 3
    assert rows(result) == [pytest.approx([1, 0, 0, 2, 0.8**0.5]), pytest.approx([1, 1, 1, 5, 1])]


def test_cases_keep_the_order_in_which_they_first_appear(tmp_path):
    cases = table(tmp_path, "case,x,y,u\nz 1,0,0,1\n10,0,0,2\nz\u00a01,1,0,3\n2,0,0,4\n").cases
    assert [(case.name, len(case.readings)) for case in cases] == [("z 1", 2), ("10", 1), ("2", 1)]


def test_thousands_are_read_only_where_the_decimal_mark_is_clear(tmp_path):
    assert rows(table(tmp_path, "x;y;u\n0,5;0;1.234,5\n"))[0][3] == 1234.5
    assert rows(table(tmp_path, "x;y;u\n0;0;1,234\n", decimal=","))[0][3] == 1.234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y,u\n0,0,1\n150,0,3\n20,70,3\n", "row 3: x = 150, y = 0 is outside.*2 of its 3 places"),
        (CLEAN + "0,0,p,3\n", "row 5: unknown field 'p'"),
        (CLEAN + "0,0,a,three\n", "row 5: value is 'three'"),
        (CLEAN + "0,0,a,inf\n", "row 5: value is 'inf'"),
        (CLEAN + "0,0,a,3,5\n", "row 5: 5 cells"),
        (GERMAN + "0.5;0;a;3\n", "mixes decimal marks.*row 5"),
        ("x;y;u\n0;0;1,234\n", "row 2.*--decimal"),
        ("x,y,u,sigma\n0,0,1,-1\n", "row 2: sigma"),
        ("x,y,u,U\n0,0,1,2\n", "appears twice"),
        ("x,y,pressure\n0,0,1\n", "row 1: expected"),
        ("case,x,y,u\nA,0,0,1\nB,0,0,\n", "case 'B' has no readings"),
        ("x,y,field,value\n", "no readings"),
        ("", "no header"),
        (b"PK\x03\x04 cut short", "truncated"),
    ],
)
def test_what_is_wrong_is_refused_with_its_row_and_cause(tmp_path, content, message):
    with pytest.raises(PgdError, match=message):
        table(tmp_path, content)


@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"], ids=["plain", "with a mark"])
def test_a_row_in_a_windows_code_page_leaves_the_utf8_labels_whole(tmp_path, mark):
    content = mark + "x,y,a,case\n0,0,1,Süd\n".encode() + "0,1,2,Süd\n1,1,3,Höhe\n".encode("cp1252")
    assert [(case.name, len(case.readings)) for case in table(tmp_path, content).cases] == [("Süd", 2), ("Höhe", 1)]


def test_footprints_come_from_columns_or_the_option_and_tell_readings_apart(tmp_path):
    text = "x,y,u,footprint_x,Footprint_Y (m)\n0.5,0.5,1,0.2,0.1\n0.5,0.5,2,0.4,0.1\n0.5,0.5,4,0.4,0.1\n0,0,5,,\n"
    readings = table(tmp_path, text).pick(None).readings
    assert readings.footprint.tolist() == [[0, 0], [0.2, 0.1], [0.4, 0.1]] and readings.value.tolist() == [5, 1, 3]
    assert table(tmp_path, text, footprint="0.3,0.5").pick(None).readings.footprint[0].tolist() == [0.3, 0.5]
    assert table(tmp_path, CLEAN, footprint=0.25).pick(None).readings.footprint.tolist() == [[0.25, 0.25]] * 3
    assert table(tmp_path, CLEAN, footprint=(0, 0)).pick(None).readings.footprint is None
    for wrong in ("wide", (1, 2, 3), -1):
        with pytest.raises(PgdError, match="--footprint"):
            table(tmp_path, CLEAN, footprint=wrong)
    with pytest.raises(PgdError, match="row 2: the footprint"):
        table(tmp_path, text.replace("0.2", "-0.2"))
