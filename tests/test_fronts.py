"""The further term that a case gets where its readings show detail that the archive lacks."""

import numpy as np
import pytest
import torch

import pgd
from pgd.gaussian import condition
from pgd.geostat.covariance import fitting, fronts
from pgd.numerics import CaseNoise, generator
from pgd.observation import Readings, observe


def reading(grid, nodes, values):
    sites = Readings(np.zeros(len(nodes), int), grid.positions()[nodes].numpy(), values.numpy(), np.zeros(len(nodes)))
    return observe(sites, grid, torch.ones(1, *grid.shape, dtype=torch.bool))


def test_a_front_gets_a_term_that_lowers_the_error_and_is_in_the_draws(monkeypatch):
    monkeypatch.setattr(fitting, "SETS", ((12, None), (40, None)))
    monkeypatch.setattr(fronts, "DENSE", 200)
    monkeypatch.setattr(fitting, "ITERATIONS", 15)
    grid, source = pgd.Grid((24, 24)), generator(0)
    x, y = grid.positions().T.float()
    smooth = torch.stack([torch.cos(3 * (i * x + j * y) + i - j) / (1 + i + j) for i in range(5) for j in range(5)])
    cases = torch.randn(21, 25, generator=source) @ smooth
    covariance = fitting.fit_archive(cases[:20], torch.ones(1, *grid.shape, dtype=torch.bool), grid)
    nodes = torch.randperm(576, generator=source)
    usual = (cases[20] - covariance.offset).double()
    melted = (-((x - 0.2) ** 2 + (y - 0.3) ** 2) / 0.005).exp()
    truth = usual + 3 * melted
    observation = reading(grid, nodes[:300], truth[nodes[:300]])
    none, own = fronts.find_fronts(
        condition(covariance, observation), torch.stack([usual, truth])[:, nodes[:300]], [1, 1]
    )
    errors, covered = [], []
    for one in (covariance, own):
        mean, variance = (
            part.flatten()[nodes[300:]] for part in condition(one, observation).moments(observation.values)
        )
        errors.append((error := mean - truth[nodes[300:]]).std())
        covered.append((error**2 < 1.645**2 * variance).double().mean())
    assert none is None and errors[1] < 0.9 * errors[0] and covered[1] > 0.85 > covered[0]
    detail = own.detail(CaseNoise([source], 200)).flatten(1)
    assert detail.square().mean().item() == pytest.approx(own.amplitude.square().mean().item(), rel=0.15)
