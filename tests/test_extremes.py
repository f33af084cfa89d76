"""Real extremes are kept, faults are not, and readings that are off as a whole are named."""

import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import train

import pgd
from benchmarks.plate import hot_plates
from pgd import PgdError
from pgd.inference.cases import Case, Readings
from pgd.inference.recovery import Recovery
from pgd.screening.screen import Screen

AXIS = np.linspace(0, 1, 20)
POINTS = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), -1).reshape(-1, 2)
DISTANCE = np.linalg.norm(POINTS[:, None] - POINTS, axis=2)
WEATHER = 12 + 4 * np.random.default_rng(0).multivariate_normal(
    np.zeros(400), (1 + 5 * DISTANCE) * np.exp(-5 * DISTANCE), 260, method="cholesky"
)


def archive(folder, fields, units="degC"):
    axis = np.linspace(0, 1, fields.shape[-1])
    data = xarray.DataArray(fields, {"x": axis, "y": axis}, ("case", "x", "y"), "T", {"units": units})
    data.to_netcdf(folder / "archive.nc")
    return pgd.load_prior(train(folder / "archive.nc", folder / "run", "--model.network", "none"))


@pytest.fixture(scope="module")
def weather(tmp_path_factory):
    return archive(tmp_path_factory.mktemp("weather"), WEATHER[:200].reshape(-1, 20, 20))


def table(case, nodes, change=0.0):
    noise = 0.2 * np.random.default_rng(case).standard_normal(len(nodes))
    return pd.DataFrame({"x": POINTS[nodes, 0], "y": POINTS[nodes, 1], "T": WEATHER[case, nodes] + noise + change})


def sites(case, count=100):
    return np.sort(np.random.default_rng(case).choice(400, count, replace=False))


def screened(prior, frame, sigma=np.nan):
    readings = Readings(
        np.zeros(len(frame), int), frame[["x", "y"]].to_numpy(), frame["T"].to_numpy(), np.full(len(frame), sigma)
    )
    return Screen(prior, prior.grid)(Case(0, "0", readings))


def test_the_hottest_thermocouple_is_met_within_its_noise(tmp_path):
    prior, rng, nodes = archive(tmp_path, hot_plates(300, 0)), np.random.default_rng(1), np.arange(4, 29, 4)
    x, y = (axis.ravel() for axis in np.meshgrid(nodes, nodes, indexing="ij"))
    frames = [
        pd.DataFrame({"x": x / 32, "y": y / 32, "T": plate[x, y] + rng.normal(0, 0.3, 49)})
        for plate in hot_plates(40, 2)
    ]
    results = Recovery(prior, prior.problem(), "joint", sampler="gaussian")(
        [screened(prior, one, 0.3) for one in frames]
    )
    for frame, result in zip(frames, results, strict=True):
        hottest = frame["T"].argmax()
        assert not result.set_aside.any()
        assert result.mean["T"][x[hottest], y[hottest]] == pytest.approx(frame["T"][hottest], abs=0.3)


def test_a_heat_wave_that_neighbours_see_is_kept_and_a_lone_fault_is_not(weather):
    for case in range(200, 210):
        nodes = sites(case)
        nearest = DISTANCE[nodes[50], nodes].argsort()
        wave, fault = (
            screened(weather, table(case, nodes, size * np.isin(np.arange(100), nearest[:count])))
            for size, count in ((14, 3), (40, 1))
        )
        assert not wave.excluded[nearest[:3]].any() and np.flatnonzero(fault.excluded).tolist() == [50]


def test_the_warning_says_what_an_outlier_would_do_to_the_peak(weather):
    readings = table(210, sites(210), 40.0 * (np.arange(100) == 7))
    without, including = (
        pgd.recover(weather, readings, noise=0.2, keep_outliers=keep, sampler="gaussian") for keep in (False, True)
    )
    peak, change = map(
        float, pd.Series(without.warnings[0]).str.extract(r"about (\S+) degC, would change by (\S+) ").values[0]
    )
    assert "row 8" in without.warnings[0] and peak == pytest.approx(without.mean["T"].max(), abs=0.05)
    assert change == pytest.approx(including.mean["T"].max() - peak, rel=0.15)


@pytest.mark.parametrize(
    ("slope", "offset", "words"),
    [
        (1.8, 32, "in degF and the prior in degC"),
        (1, 273.15, "in K and"),
        (1, -90, "an offset of -"),
        (7, 0, "a scale of"),
    ],
)
@pytest.mark.parametrize("count", [5, 40])
def test_other_units_are_named(weather, slope, offset, words, count):
    for case in range(220, 226):
        frame = table(case, sites(case, count))
        said = screened(weather, frame.assign(T=slope * frame["T"] + offset)).warnings
        assert any("Check their units" in line and (count < 10 or words in line) for line in said), said


def test_sound_readings_get_no_warning_and_a_case_unlike_the_archive_does(weather):
    assert not any(screened(weather, table(case, sites(case, 30))).warnings for case in range(200, 260))
    nodes = sites(0, 30)
    unlike = screened(weather, table(230, nodes, 25 * np.cos(3 * POINTS[nodes, 0])))
    assert "unlike the prior's archive" in unlike.warnings[0] and unlike.factor > 3


def test_calm_sensors_in_a_corner_shrink_the_variance_there_alone(weather):
    corner, far = np.flatnonzero(POINTS.max(1) < 0.3), POINTS.max(1) > 0.75
    frame = pd.DataFrame({"x": POINTS[corner, 0], "y": POINTS[corner, 1]})
    calm, usual = (
        pgd.recover(weather, frame.assign(T=12 + size * (WEATHER[240, corner] - 12)), noise=0, sampler="gaussian")
        for size in (0.05, 1)
    )
    ratio = (calm.std["T"] / usual.std["T"].clip(1e-9)).ravel()
    assert ratio[far].min() > 0.85 and ratio[6 * 20 + 3] < 0.75


def test_a_reading_with_an_absurd_noise_or_value_does_no_harm(weather):
    frame = table(250, sites(250, 30))
    vague = pgd.recover(weather, frame.assign(sigma=[1e200] + [0.2] * 29), sampler="gaussian")
    assert vague.mean["T"] == pytest.approx(
        pgd.recover(weather, frame[1:], noise=0.2, sampler="gaussian").mean["T"], abs=0.05
    )
    with pytest.raises(PgdError, match="impossibly far"):
        screened(weather, frame.assign(T=[1e25, *frame["T"][1:]]))


@pytest.mark.parametrize("size", [1e-20, 1e20])
def test_tiny_and_huge_fields_give_the_same_map(tmp_path, size):
    prior, frame = archive(tmp_path, size * WEATHER[:40].reshape(-1, 20, 20), ""), table(250, sites(250, 60))
    found = pgd.recover(prior, frame.assign(T=size * frame["T"]))
    error = np.sqrt(np.mean((found.mean["T"].ravel() / size - WEATHER[250]) ** 2))
    assert error < 1 and 0.5 < np.sqrt(np.mean((found.std["T"] / size) ** 2)) / error < 1.5


def test_each_instrument_has_its_own_noise(weather):
    rng = np.random.default_rng(0)
    fine, rough = table(251, np.arange(0, 400, 2)), table(251, np.arange(1, 400, 2), rng.normal(0, 1.5, 200))
    sigma = np.unique(pgd.recover(weather, [fine, rough], sampler="gaussian").readings.sigma)
    assert len(sigma) == 2 and sigma[0] < 0.4 and sigma[1] == pytest.approx(1.5, rel=0.2)
