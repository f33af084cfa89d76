"""The clock and the calendar, on made-up archives of each kind."""

import cftime
import numpy as np
import pytest
import torch

from pgd.domain.times import from_cf, to_days, to_iso
from pgd.geostat.time.calendar import fit_calendar
from pgd.geostat.time.clock import Clock
from pgd.geostat.time.dated import missing_times
from pgd.inference.contest import CHANCE

NODES = 60


def fitted(times, signal, trained):
    """The calendar of the first times under unit noise, and its RMS distance from the signal at the others."""
    rng, days = np.random.default_rng(0), to_days(times)
    truth = signal(days)[:, None] * rng.uniform(0.5, 1.5, NODES)
    cases = torch.from_numpy(truth + rng.standard_normal(truth.shape)).float()[:trained]
    calendar, _ = fit_calendar(cases, days[:trained], Clock.of(times[:trained]), torch.zeros(NODES).long())
    later = np.stack([calendar.mean(day) for day in days[trained:]])
    return calendar, np.sqrt(np.mean((later - truth[trained:]) ** 2))


def wave(period, size=3):
    return lambda days: size * np.cos(2 * np.pi * days / period)


@pytest.mark.parametrize(
    ("units", "calendar", "count", "signal", "names"),
    [
        ("months", "standard", 120, wave(365.2425), ["seasons"]),
        ("months", "360_day", 480, wave(360), ["seasons"]),
        ("months", "noleap", 120, lambda days: 0 * days, []),
        ("years", "standard", 80, lambda days: days / 3650, ["trend"]),
        ("months", "julian", 240, lambda days: wave(365.25)(days) + days / 2000, ["seasons", "trend"]),
        ("hours", "standard", 240, wave(1), ["daily cycle"]),
    ],
)
def test_a_calendar_keeps_the_terms_that_the_archive_has(units, calendar, count, signal, names):
    times = from_cf(np.arange(count), f"{units} since 1950-01-15", calendar)
    found, error = fitted(times, signal, count * 4 // 5)
    assert found.names == names
    assert error < 0.45


def names_in(unit, step, count, nodes, signal=lambda days: 0 * days):
    """What the calendars of 40 archives keep, each of this signal under unit noise."""
    times = from_cf(step * np.arange(count), f"{unit} since 1950-01-15")
    days, clock, channel = to_days(times), Clock.of(times), torch.zeros(nodes).long()
    archives = signal(days)[:, None] + np.random.default_rng(0).standard_normal((40, count, nodes))
    return [fit_calendar(cases, days, clock, channel)[0].names for cases in torch.from_numpy(archives).float()]


@pytest.mark.parametrize("nodes", [1, 4])
@pytest.mark.parametrize(
    ("unit", "step", "count"), [("months", 1, 40), ("months", 1, 14), ("days", 7, 150), ("hours", 3, 100)]
)
def test_noise_seldom_passes_for_a_cycle(unit, step, count, nodes):
    """Few nodes stand for a smooth field, in which a chance gain does not average out."""
    assert sum(map(bool, names_in(unit, step, count, nodes))) <= 2 * CHANCE * 40


def test_a_strong_trend_does_not_hide_the_seasons():
    names = names_in("months", 1, 40, 4, lambda days: wave(365.2425, 1.5)(days) + days / 150)
    assert names.count(["seasons", "trend"]) >= 38


def test_slow_swings_are_no_trend():
    times = from_cf(np.arange(100), "years since 1900-07-01")
    assert fitted(times, wave(365.25 * 32, 1), 80)[0].names == []


def test_an_archive_of_winters_says_nothing_wild_of_summer():
    times = [time for time in from_cf(np.arange(0, 3650, 3), "days since 2000-01-01") if time.month in (12, 1, 2)]
    calendar, error = fitted(times, wave(365.2425, 8), 240)
    january, july = to_days([cftime.datetime(2012, month, 15) for month in (1, 7)])
    assert error < 0.3
    assert calendar.unseen(january) == 0
    assert 130 < calendar.unseen(july) < 145
    assert calendar.mean(july).abs().max() < calendar.mean(january).abs().max()


@pytest.mark.parametrize(
    ("dates", "missing"),
    [
        (["01-01T00", "02-01T00", "04-01T00"], ["03-01T00", "05-01T00"]),
        (["01-31T00", "03-31T00", "04-30T00"], ["02-28T00", "05-31T00"]),
        (["01-16T12", "03-16T12", "04-16T00"], ["02-15T00", "05-16T12"]),
    ],
)
def test_months_are_counted_on_the_calendar(dates, missing):
    clock = Clock.of(from_cf(np.arange(30), "months since 2000-01-01"))
    times = [cftime.datetime.strptime(f"2021-{date}", "%Y-%m-%dT%H") for date in dates]
    gaps, later = missing_times(clock, times, 1)
    assert [to_iso(time)[5:13] for time in gaps + later] == missing


@pytest.mark.parametrize(
    ("times", "gaps", "later"),
    [
        ([5.0, 5.1, 5.4], [5.2, 5.3], [5.5, 5.6]),
        ([5.05, 5.25], [5.15], [5.35, 5.45]),
        ([5.03, 5.07, 5.33], [5.1, 5.2, 5.3], [5.4, 5.5]),
        ([5.0, 5.1, 5.2, 9.0], [], [9.1, 9.2]),
        ([5.0, 7.0, 9.0], [], [9.1, 9.2]),
    ],
)
def test_gaps_are_filled_unless_times_lie_far_apart(times, gaps, later):
    found = missing_times(Clock.of((0.1 * np.arange(30)).tolist()), times, 2)
    assert found == (pytest.approx(gaps), pytest.approx(later))
