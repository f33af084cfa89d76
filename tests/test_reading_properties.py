"""Random mixes of the traits of real files give the clean numbers or a PgdError. Damage gives no other error.

`PGD_ROUNDS=5000 pytest tests/test_reading_properties.py` runs them for longer.
"""

import contextlib
import os

import numpy as np
import pytest
import scipy.io
import xarray
from helpers import stacked
from test_dataset_kinds import WRITERS
from test_table_kinds import KINDS

from pgd import FieldDataset, Grid, PgdError
from pgd.data.tables.sensors import read_sensors

ROUNDS = int(os.environ.get("PGD_ROUNDS", 150))
PLACES = [
    ("x", "y"),
    ("X", "Y"),
    ("lon", "lat"),
    ("Longitude", "Latitude"),
    ("x_m", "y_m"),
    ("x (m)", "y (m)"),
    ("Points:0", "Points:1"),
]


def random_table(rng):
    """Its text, the options that it needs, and the `(x, y, u)` that it holds."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    count, separator, options = pick(3, 5, 30), pick(",", ";", "\t", " ", "aligned"), {}
    x, y, u, v = rng.uniform(0.01, 0.99, (4, count)).round(5)
    u = (u - 0.3) * pick(1, 1e-3, 1e3)
    form, commas = pick("{:.12g}", "{:.12e}", "{:.12E}", "D"), separator != "," and rng.random() < 0.2

    def texts(values):
        written = [f"{value:.12E}".replace("E", "D") if form == "D" else form.format(value) for value in values]
        return [text.replace(".", ",") for text in written] if commas else written

    gaps, mark = (rng.random(count) < pick(0, 0.2)) & (np.arange(count) != 1), pick("", "NaN", "NA", "-9999")
    if mark == "-9999" and rng.random() < 0.7:
        options["missing"] = -9999
    names = pick(*PLACES)
    values = [mark if gap else text for gap, text in zip(gaps, texts(u), strict=True)]
    columns = {names[0]: texts(x), names[1]: texts(y), pick("u", "U", "u [K]", "u_K"): values}
    extras = {
        "v": texts(v),
        "id": [f"s{row}" for row in range(count)],
        "z": texts(0 * x),
        "n": list(map(str, range(count))),
    }
    columns |= {name: own for name, own in extras.items() if rng.random() < 0.3}
    if rng.random() < 0.3:
        columns["time"] = [pick("5", "2024-01-02", "2024-01-02 03:04:05")] * count
    header = [list(columns)[index] for index in rng.permutation(len(columns))]
    rows = [list(row) for row in zip(*(columns[name] for name in header), strict=True)]
    if rng.random() < 0.15:
        rows.insert(0, ["m"] * len(header))
    elif rng.random() < 0.15:
        rows = [[str(number + 1), *row] for number, row in enumerate(rows)]
    if separator == "aligned":
        justify = pick(str.rjust, str.ljust)
        head, *body = (
            "".join(justify(cell, 24) for cell in row) for row in [[""] * (len(rows[0]) - len(header)) + header, *rows]
        )
    else:
        head, *body = (separator.join(row) for row in [header, *rows])
    sign = pick("", "", "# ", "#", "% ")
    head = sign + (head[len(sign) :] if head.startswith("  ") else head)
    if rng.random() < 0.2:
        body.insert(rng.integers(len(body) + 1), pick("", "# pump off, 3 min"))
    title = pick([], ["Survey 12, north site"], ["# made on 2024-01-02", "# x and y in metres"], ["% Nodes: 30 2"])
    return pick("\n", "\r\n").join([*title, head, *body, ""]), options, np.column_stack([x, y, u])[~gaps]


def test_tables_give_their_numbers_or_are_refused(tmp_path):
    read = 0
    for seed in range(ROUNDS):
        text, options, expected = random_table(np.random.default_rng(seed))
        (tmp_path / "t").write_bytes(text.encode())
        with contextlib.suppress(PgdError):
            found = read_sensors(tmp_path / "t", ("a", "u"), Grid((9, 9)), **options).pick(None).readings
            values, expected = np.column_stack([found.points, found.value]), np.array(sorted(expected.tolist()))
            assert values.shape == expected.shape and np.allclose(values, expected, 1e-10, 0), f"{seed}\n{text}"
            read += 1
    assert read > 0.8 * ROUNDS


def test_labelled_datasets_in_any_order_and_version_give_their_fields(tmp_path):
    for seed in range(ROUNDS // 10):
        rng = np.random.default_rng(seed)
        u = rng.standard_normal(rng.integers(4, 7, 3)).astype(np.float32)
        x, y = [("x", "y"), ("lon", "lat"), ("easting", "northing"), ("p", "q")][rng.integers(4)]
        axes = {
            name: (name, np.arange(n) + 3.0, {"axis": own} if x == "p" else {})
            for name, n, own in zip((x, y), u.shape[1:], "XY", strict=True)
        }
        data = xarray.Dataset({"u": ((rng.choice(["time", "case", "n"]), x, y), u)}, axes)
        data = data.isel({name: slice(None, None, rng.choice([1, -1])) for name in (x, y)})
        data = data.expand_dims("level") if rng.random() < 0.3 else data
        data = data.transpose(*rng.permutation(list(data.dims)))
        data.to_netcdf(tmp_path / f"{seed}.nc", format=rng.choice(["NETCDF3_CLASSIC", "NETCDF4"]))
        assert np.array_equal(stacked(FieldDataset(tmp_path / f"{seed}.nc")), [u]), seed


def test_bare_arrays_with_their_vectors_give_their_fields(tmp_path):
    for seed in range(ROUNDS // 10):
        rng = np.random.default_rng(seed)
        u = rng.standard_normal(4 + rng.permutation(6)[:3]).astype(np.float32)
        order = [(0, 1, 2), (0, 2, 1), (1, 2, 0), (2, 1, 0)][rng.integers(4)]
        arrays = {"u": u.transpose(order), "x": np.arange(u.shape[1]), "y": np.arange(u.shape[2])}
        path = tmp_path / f"{seed}.{rng.choice(['mat', 'npz'])}"
        scipy.io.savemat(path, arrays) if path.suffix == ".mat" else np.savez(path, **arrays)
        assert np.array_equal(stacked(FieldDataset(path)), [u]), seed


def damaged(content, rng):
    start = rng.integers(len(content))
    return content[:start] + (b"" if rng.random() < 0.5 else rng.bytes(3) + content[start + rng.integers(6) :])


def test_a_damaged_table_is_read_or_refused(tmp_path):
    texts, refused = [text for text in KINDS.values() if isinstance(text, str)], 0
    for seed in range(2 * ROUNDS):
        (tmp_path / "t").write_bytes(damaged(texts[seed % len(texts)].encode(), np.random.default_rng(seed)))
        try:
            assert np.isfinite(read_sensors(tmp_path / "t", ("a", "u"), Grid((9, 9))).cases[0].readings.value).all()
        except PgdError:
            refused += 1
    assert refused > ROUNDS / 4


@pytest.mark.parametrize("name", ["names.nc", "classic.nc", "axes.npz", "vectors.mat", "groups.h5"])
def test_a_dataset_that_is_cut_anywhere_is_refused(tmp_path, name):
    WRITERS[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    for size in np.random.default_rng(0).integers(0, len(content) - 4, ROUNDS // 10) | 1:
        (path := tmp_path / f"{size}{name}").write_bytes(content[:size])
        with pytest.raises(PgdError):
            stacked(FieldDataset(path))
