"""Noise that nobody stated, on the shipped problems."""

import numpy as np
import pytest
from helpers import generate, relative_error

import pgd
from pgd.screening.noise import Spectrum, fit_noise
from pgd.screening.screen import Screen


def measured(tmp_path, name, task, noise, observed=300):
    dataset = pgd.FieldDataset(generate(name, tmp_path / "test.h5", 1, 128, "--resume", seed=5))
    case, truth = pgd.ObservedCases(dataset, task, observed, noise)[0]
    own = case.readings
    return {
        "x": own.points[:, 0],
        "y": own.points[:, 1],
        "field": np.array(dataset.problem.fields)[own.field],
        "value": own.value,
    }, truth


def test_leave_one_out_matches_leaving_each_out():
    rng = np.random.default_rng(0)
    root, readings = rng.standard_normal((6, 9)), rng.standard_normal(6)
    matrix, fit = root @ root.T, fit_noise(Spectrum.of(root @ root.T), readings, estimate=False)
    for index, rest in enumerate(~np.eye(6, dtype=bool)):
        gain = np.linalg.solve(matrix[rest][:, rest], matrix[rest, index])
        assert fit.errors[index] == pytest.approx(readings[index] - gain @ readings[rest])
        assert fit.variances[index] == pytest.approx(matrix[index, index] - gain @ matrix[rest, index])


def test_unstated_noise_does_as_well_as_stated_noise(tmp_path):
    readings, truth = measured(tmp_path, "poisson", "inverse", 5e-5)
    unstated, stated, exact = (pgd.recover("poisson", readings, noise=noise) for noise in (None, 5e-5, 0))
    errors = [relative_error(posterior.mean["a"], truth["a"]) for posterior in (unstated, stated, exact)]
    assert unstated.diagnostics["noise/u"] == pytest.approx(5e-5, rel=0.15)
    assert errors[0] < 1.05 * errors[1] < 0.2 * errors[2] and "Poor coverage" in exact.warnings[0]


@pytest.mark.parametrize(("name", "task"), [("darcy", "forward"), ("darcy", "inverse"), ("ns-bounded", "inverse")])
def test_clean_readings_of_fields_that_are_not_gaussian_stay_exact(tmp_path, name, task):
    posterior = pgd.recover(name, measured(tmp_path, name, task, 0)[0], sampler="gaussian", draws=2)
    assert not posterior.readings.sigma.any() and not posterior.set_aside.any()


def test_each_field_has_its_own_noise_and_a_stated_one_is_kept(tmp_path):
    readings, _ = measured(tmp_path, "darcy", "joint", 0)
    noise = np.where(readings["field"] == "a", 0.3, 2e-4)
    readings["value"] = readings["value"] + noise * np.random.default_rng(0).standard_normal(600)
    readings["sigma"] = np.where(np.arange(600) == 0, 7.0, np.nan)
    sigma = pgd.recover("darcy", readings, sampler="gaussian", draws=2).readings.sigma
    assert sigma[0] == 7 and sigma[1:] == pytest.approx(noise[1:], rel=0.2)


@pytest.mark.parametrize("name", ["darcy", "ns-bounded"])
def test_true_readings_beside_interfaces_and_walls_are_kept_and_a_gross_fault_is_not(tmp_path, name):
    dataset = pgd.FieldDataset(generate(name, tmp_path / "test.h5", 8, 128, seed=11))
    screen = Screen(pgd.load_prior(name), dataset.problem.grid)
    for index in range(8):
        case = pgd.ObservedCases(dataset, "inverse", 500)[index][0]
        case.readings.sigma[:] = np.nan
        assert not screen(case).excluded.any()
        case.readings.value[77] += 5 * case.readings.value.std()
        assert np.flatnonzero(screen(case).excluded).tolist() == [77]
