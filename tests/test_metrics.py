import numpy as np
import pytest
import scipy.stats
import torch

from pgd import EffectiveSampleSize, ErrorRate, RelativeL2
from pgd.metrics.scores import CRPS, Brier, CaseMean, Coverage
from pgd.numerics.randomness import generator


def test_relative_error_is_averaged_by_case_with_its_standard_error():
    truth, metric = torch.tensor([1.0, 10, 100]).view(3, 1, 1).expand(3, 2, 2), RelativeL2()
    metric.update(1.1 * truth[:1], truth[:1])
    metric.update(torch.tensor([0.8, 1.6]).view(2, 1, 1) * truth[1:], truth[1:])
    assert metric.compute().item() == pytest.approx(0.3)
    assert metric.standard_error() == pytest.approx(scipy.stats.sem([0.1, 0.2, 0.6]))


def test_error_rate_and_brier_score():
    truth, draws = torch.tensor([[[3.0, 12, 12, 3]]]), torch.tensor([[[[3.0, 12, 7, 8]], [[3.0, 12, 12, 9]]]])
    assert ErrorRate()(draws, truth).item() == pytest.approx(3 / 8)
    assert Brier()(draws, truth).item() == pytest.approx((0.25 + 1) / 4)


def test_ess_is_averaged_over_draws_and_steps():
    assert EffectiveSampleSize()(torch.tensor([[[1.0, 0.5], [0.25, 0.25]]])).item() == pytest.approx(0.5)


@pytest.mark.parametrize("draws", [2, 4, 16])
@pytest.mark.parametrize("mirrored", [False, True])
def test_calibrated_draws_cover_ninety_percent(draws, mirrored):
    x = torch.randn(1, draws + 1, 200, 200, generator=generator(0))
    if mirrored:
        x[:, 2::2] = -x[:, 1::2]
    x[..., :100] = 0  # known nodes must not count as covered
    assert Coverage()(x[:, 1:], x[:, 0]).item() == pytest.approx(0.9, abs=0.06 if mirrored and draws == 2 else 0.012)
    assert Coverage()(0.2 * x[:, 1:], x[:, 0]).item() < 0.8


def test_draws_with_the_exact_moments_cover_ninety_percent():
    draws, truth = (torch.randn(1, *shape, 200, 200, generator=generator(len(shape))) for shape in ((4,), ()))
    draws = (draws - draws.mean(1)) / draws.std(1)
    assert Coverage()(draws, truth, True).item() == pytest.approx(0.9, abs=0.005)
    assert Coverage()(draws, truth).item() > 0.98


@pytest.mark.parametrize("count", [2, 4, 50])
def test_crps_matches_the_closed_form_for_a_normal_at_any_number_of_draws(count):
    draws, normal = torch.randn(1, count, 200, 200, generator=generator(0)), scipy.stats.norm
    expected = 0.7 * (2 * normal.cdf(0.7) - 1) + 2 * normal.pdf(0.7) - 1 / np.sqrt(np.pi)
    assert CRPS()(draws, torch.full((1, 200, 200), 0.7)).item() == pytest.approx(expected, rel=0.02)
    assert CRPS()(draws[:, :1], 0 * draws[:, 0]).item() == pytest.approx(draws[:, 0].abs().mean().item())


def test_the_standard_error_is_over_the_cases_of_all_ranks():
    other = CaseMean()
    other.update(torch.tensor([4.0, 9.0]))
    states = iter(other.metric_state.values())
    metric = CaseMean(dist_sync_fn=lambda state, group: [state, next(states)])
    metric.distributed_available_fn = lambda: True
    metric.update(torch.tensor([1.0]))
    assert metric.standard_error() == pytest.approx(scipy.stats.sem([1, 4, 9])) and metric.count == 1
