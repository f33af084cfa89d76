import numpy as np
import pytest
from scipy import stats

from pgd.data.marginal import marginal
from pgd.inference.cases import CaseResult

NODES = 20_000
SHAPES = {
    "normal": (lambda z: z, None),
    "skewed": (np.exp, (0.0, None)),
    "rain": (lambda z: np.maximum(z + 0.5, 0) ** 2, (0.0, None)),
    "share": (lambda z: np.clip(0.5 + 0.2 * z, 0, 1), (0.0, 1.0)),
}


def of_draws(draws, bounds=None, levels=None, exact=False):
    result = CaseResult(0, "0", None, ("u",), None, {"u": draws}, None, {"u": levels} if levels else {}, {})
    result.bounds, result.exact_moments = {"u": bounds} if bounds else {}, exact
    return marginal(result, "u")


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("count", [8, 64])
@pytest.mark.parametrize("shape", SHAPES)
def test_intervals_and_chances_hold_for_one_more_draw(shape, count, mirrored):
    warp, bounds = SHAPES[shape]
    z = np.random.default_rng(0).standard_normal((count + 1, NODES))
    if mirrored:
        z[1 + count // 2 :] = -z[1 : 1 + count // 2]
    truth, found = warp(z[0]), of_draws(warp(z[1:]), bounds)
    low, high = found.quantile(0.05), found.quantile(0.95)
    assert 0.88 < ((low <= truth) & (truth <= high)).mean() < 0.96
    assert (truth > high).mean() < 0.085
    assert found.above(warp(1.0)).mean() == pytest.approx(stats.norm.sf(1), abs=0.04)
    if bounds:
        assert low.min() >= 0 and high.max() <= (bounds[1] or np.inf)


def test_exact_moments_give_the_normal_distribution():
    z = np.random.default_rng(0).standard_normal((8, 5))
    found = of_draws(3 + 2 * (z - z.mean(0)) / z.std(0, ddof=1), exact=True)
    assert np.allclose(found.quantile(0.05), stats.norm(3, 2).ppf(0.05))
    assert np.allclose(found.above(6), stats.norm(3, 2).sf(6))


@pytest.mark.parametrize("options", [{}, {"exact": True}, {"bounds": (0.0, None)}, {"levels": (0.0, 1.0)}])
def test_a_node_that_is_certain_or_masked_stays_so(options):
    found = of_draws(np.tile([0.0, np.nan], (8, 1)), **options)
    for values in (found.quantile(0.05), found.quantile(0.95), found.above(0), found.above(0.1), 1 - found.above(-1)):
        assert np.array_equal(values, [0, np.nan], equal_nan=True)


def test_a_two_valued_field_keeps_its_two_values():
    found = of_draws(np.array([[3.0, 3, 12]] * 6 + [[3, 12, 12]] * 2), levels=(3, 12))
    assert found.quantile(0.05).tolist() == [3, 3, 12] and found.quantile(0.95).tolist() == [3, 12, 12]
    assert found.above(7).tolist() == [0, 0.25, 1]


def test_one_draw_claims_no_interval():
    found = of_draws(np.ones((1, 3)))
    assert np.isnan([found.quantile(0.05), found.above(0)]).all()
