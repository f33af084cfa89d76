from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats
import torch

from pgd import EffectiveSampleSize, ErrorRate, Grid, PgdWarning, RelativeL2
from pgd.inference.cases import CaseResult, Readings
from pgd.metrics.scoreboard import Scoreboard
from pgd.metrics.scores import CRPS, Brier, CaseMean, Coverage, RootMeanSquare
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


def result_on(domain, truth, estimate, read):
    """Two draws round the `estimate`, with readings at the flat nodes `read`."""
    zeros = np.zeros(len(read))
    readings = Readings(zeros.astype(int), domain.positions().numpy()[read], zeros, zeros)
    samples = {"u": np.stack([estimate - 0.01, estimate + 0.01])}
    return CaseResult(0, "0", domain, ("u",), readings, samples, np.ones((2, 1)), {}, {}, truth={"u": truth})


def test_where_the_truth_has_gaps_only_nodes_that_were_not_read_are_scored():
    truth, estimate, read = np.zeros((4, 4)), np.full((4, 4), 2.0), np.arange(8)
    estimate[:2] = 0
    whole, gaps, unchecked = Scoreboard(), Scoreboard(), Scoreboard()
    whole.update(result_on(Grid((4, 4)), truth, estimate, read))
    truth[3] = np.nan
    gaps.update(result_on(Grid((4, 4)), truth, estimate, read))
    assert (whole.compute()["rmse/u"], gaps.compute()["rmse/u"]) == pytest.approx((2**0.5, 2))
    truth[2] = np.nan
    with pytest.warns(PgdWarning, match="no score"):
        unchecked.update(result_on(Grid((4, 4)), truth, estimate, read))
    assert "rmse/u" not in unchecked.compute() and "--observed" in unchecked.warnings[0]


@pytest.mark.parametrize("kind", [RelativeL2, RootMeanSquare, ErrorRate, Brier, Coverage, CRPS])
def test_a_node_of_twice_the_area_counts_as_two(kind):
    fields, areas = 7.5 + torch.randn(2, 4, 30, generator=generator(0)), torch.arange(30) % 3 + 1
    weighted, repeated = kind(), kind()
    weighted.update(fields[:, 1:], fields[:, 0], areas=areas / areas.sum())
    fields = fields.repeat_interleave(areas, 2)
    assert weighted.compute().item() == pytest.approx(repeated(fields[:, 1:], fields[:, 0]).item())


def test_scores_on_a_mesh_are_weighted_by_area():
    mesh = SimpleNamespace(positions=lambda: torch.zeros(2, 2), areas=lambda: torch.tensor([0.75, 0.25]))
    board = Scoreboard()
    board.update(result_on(mesh, np.zeros(2), np.array([0.0, 4.0]), []))
    assert board.compute()["rmse/u"] == pytest.approx(2)
