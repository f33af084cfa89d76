"""Readings that could give a wrong map with narrow error bars."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT

import pgd
from pgd.modal.denoiser import ModalDenoiser
from pgd.modal.model import ModalPrior
from pgd.numerics import CaseNoise, generator
from pgd.screening.measured import cases_for, read_for

pytestmark = pytest.mark.filterwarnings("ignore::pgd.PgdWarning")
FORMATS = ROOT / "tests/formats"


def stored(name):
    return pgd.load_prior(FORMATS / name / "train")


def usual_case(prior, seed=0):
    """A draw of the prior's Gaussian, as a table of every node."""
    mean, covariance = prior.gaussian()
    field = prior.fit.physical(mean + covariance.draws(CaseNoise([generator(seed)], 1)))
    return pd.DataFrame(np.c_[prior.grid.positions(), field.flatten()], columns=["x", "y", *prior.fields]).dropna()


def recover(prior, table, **options):
    return pgd.recover(prior, table, quiet=True, **options)


def screened(prior, table):
    return cases_for(read_for(prior, prior.problem(), table, None), prior, prior.problem())


def test_shuffled_readings_are_warned_of_and_sound_ones_are_not():
    prior = stored("2")
    for seed in range(3):
        table = usual_case(prior, seed).sample(70, random_state=seed)
        shuffled = table.assign(sst=np.random.default_rng(seed).permutation(table.sst))
        said = [any("hardly better" in line for line in screened(prior, one)[0].warnings) for one in (table, shuffled)]
        assert said == [False, True]


@pytest.mark.parametrize("distance", [0.04, 0.0004])
def test_a_close_pair_leaves_the_map_as_it_was(distance):
    prior = stored("4/residual")
    table = usual_case(prior).query("x < 7").sample(12, random_state=0)
    pair = pd.concat([table, table[:1] + [distance, 0, 0.2]])
    alone, beside = (recover(prior, one, noise=0) for one in (table, pair))
    assert np.abs(beside.mean["u"] - alone.mean["u"]).max() < 0.3 and beside.std["u"].max() < 1.2 * alone.std["u"].max()
    assert "closer together than the nodes can resolve" in beside.warnings[0] and not alone.warnings


def test_an_overload_is_not_taken_for_noise():
    """The family is two loads of one pattern, with an exact denoiser, and the case is 1.1 times the higher."""
    prior = stored("4/mesh")
    modes = prior.models[0].modes
    modes = modes.with_variances(modes.variance * (1e-6 + (torch.arange(len(modes.variance)) == 0)), 1e-6 * modes.white)
    modal = ModalPrior(modes, ModalDenoiser(torch.ones(1), width=4), torch.full((1,), 1e-6))
    modal.most_readings, modal.denoiser.forward = 64, lambda z, sigma: (z / (sigma**2 + 1e-6)).tanh()
    prior, (x, y) = replace(prior, models=(modal, *prior.models[1:])), prior.grid.positions().T
    for load in (1.0, 1.1):
        field = prior.fit.physical(modal.fields(torch.tensor([[load]])))[0, 0].numpy()
        nodes = modes.modes[0, 0].abs().argsort()[-5:]
        result = recover(
            prior, {"x": x[nodes].numpy(), "y": y[nodes].numpy(), "T": field[nodes]}, particles=64, steps=16
        )
        assert np.abs(result.mean["T"] - field)[nodes].max() < 0.1
        assert any("unlike those of any training case" in line for line in result.warnings) == (load > 1)
