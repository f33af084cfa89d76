"""A quick look at whether cases lie near a curved surface of few dimensions, where modal diffusion pays."""

import torch
from torch import Tensor

from pgd.numerics.randomness import generator
from pgd.prior.modes import fit_modes

MODES, FOLDS = 48, 4


def nearness(cases: Tensor) -> float:
    """How far a held-out case of `cases (N, V)` typically lies from the nearest other, as a share of that distance
    once each mode's coefficients are shuffled among the others. It is about 1 for Gaussian cases.
    """
    ratios, source, index = [], generator(0), torch.arange(len(cases))
    for block in index.tensor_split(FOLDS):  # in blocks, since cases that are close in time are alike
        others = cases[~torch.isin(index, block)]
        others, held = others - others.mean(0), cases[block] - others.mean(0)
        modes = fit_modes(others, MODES)
        known, new = modes.coefficients(others), modes.coefficients(held)
        outside = (held - modes.fields(new)).square().sum(1)
        shuffled = known.gather(0, torch.rand(known.shape, generator=source).argsort(0))
        true, unrelated = (
            torch.cdist(new.double(), rows.double()).amin(1) ** 2 + outside for rows in (known, shuffled)
        )
        ratios.append(((true + 1e-20) / (unrelated + 1e-20)).sqrt())
    return torch.cat(ratios).median().item()
