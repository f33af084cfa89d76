"""The exact posteriors that the benchmarks compare with."""

import numpy as np
import pytest

from benchmarks.truncated import given_signs


def test_gibbs_draws_given_signs_agree_with_rejection_sampling():
    rng, signs = np.random.default_rng(0), np.array([1.0, 1, -1, 1])
    covariance = 2 * 0.7 ** np.abs(np.subtract.outer(range(4), range(4)))
    proposals = rng.multivariate_normal(np.zeros(4), covariance, 1_000_000)
    expected = proposals[(np.sign(proposals) == signs).all(1)]
    draws = given_signs(covariance, np.tile(signs, (20_000, 1)), rng, sweeps=20)
    assert (np.sign(draws) == signs).all()
    assert draws.mean(0) == pytest.approx(expected.mean(0), abs=0.03)
    assert np.cov(draws.T) == pytest.approx(np.cov(expected.T), abs=0.04)
