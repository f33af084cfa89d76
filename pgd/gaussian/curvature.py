"""A quick look at whether cases lie near a curved surface of few dimensions, where modal diffusion pays."""

import math

import torch
from torch import Tensor

from pgd.gaussian.modes import fit_modes
from pgd.numerics import generator

MOST_CASES = 400  # that are compared, which bounds the time
VALUES = 2048  # of a case, likewise
# Of the `nearness`. Parametric simulations were at 0.07 to 0.65, and weather and random fields at 0.8 to 0.95.
CURVED = 0.6
LIKELY = 0.75
POSSIBLE = 0.9
IN_TIME = 1.25  # a series must be that much nearer, as its seasons and its other times already say much


def nearness(cases: Tensor, in_time: bool = False) -> float:
    """How far a held-out case of `cases (N, C, ...)` typically lies from the nearest other, as a share of that distance
    once each mode's coefficients are shuffled among the others. It is about 1 for Gaussian cases.
    """
    if len(cases) < 30:
        return math.inf
    source, cases = generator(0), cases[:: math.ceil(len(cases) / MOST_CASES)].flatten(2)
    cases = cases[..., torch.randperm(cases.shape[2], generator=source)[: max(16, VALUES // cases.shape[1])]].double()
    cases = (cases - cases.nanmean(0)).nan_to_num()
    cases = (cases / cases.std((0, 2), keepdim=True).clamp(min=1e-300)).flatten(1)
    ratios, index = [], torch.arange(len(cases))
    for block in index.tensor_split(4):  # in blocks, since cases that are close in time are alike
        others = cases[~torch.isin(index, block)]
        others, held = others - others.mean(0), cases[block] - others.mean(0)
        modes = fit_modes(others, most=48)
        known, new = modes.coefficients(others), modes.coefficients(held)
        outside = (held - modes.fields(new)).square().sum(1)
        shuffled = known.gather(0, torch.rand(known.shape, generator=source).argsort(0))
        true, unrelated = (torch.cdist(new, rows).amin(1) ** 2 + outside + 1e-12 for rows in (known, shuffled))
        ratios.append((true / unrelated).sqrt())
    return torch.cat(ratios).median().item() * (IN_TIME if in_time else 1)
