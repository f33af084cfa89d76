"""Whether cases pass for draws of one Gaussian."""

import math

import torch
from torch import Tensor

from pgd.gaussian.modes import fit_modes
from pgd.numerics import generator

CASES = 2000  # that are looked at; enough to know a skewness within 0.06
LEAST_CASES = 30  # with fewer, almost anything would pass
LOOKS = 24  # of each kind
SKEWNESS = 0.15  # that is allowed beyond chance; less makes no difference to a posterior
KURTOSIS = 0.3  # likewise
CHANCE = 4.5  # standard errors, which all the looks together pass by luck about once in a hundred


def most_cases(values: int) -> int:
    """How many cases to look at, if each has that number of `values`."""
    return max(200, min(CASES, 2**22 // values))


def is_gaussian(cases: Tensor) -> bool | None:
    """By the skewness and kurtosis of `cases (N, C, ...)` at random nodes, across neighbours, and along their leading
    modes. The nodes show patches and bumps, the differences show edges, and the modes show few parameters.
    None if the cases are too few to tell.
    """
    rows, source = (cases - cases.mean(0)).flatten(1).double(), generator(0)
    varying = (rows.std(0) > 1e-3 * rows.std(0).max()).nonzero()[:, 0]
    if len(rows) < LEAST_CASES or not len(varying):
        return None
    nodes = varying[torch.randint(len(varying), (LOOKS,), generator=source)]
    for_modes, rows = rows[: len(rows) // 8].float(), rows[len(rows) // 8 :]
    modes = fit_modes(for_modes, LOOKS // 3).coefficients(rows.float()).double()
    looks = torch.cat([rows[:, nodes], rows[:, nodes] - rows[:, nodes - 1], modes], 1)
    looks = looks[:, looks.std(0) > 1e-4 * rows.std()]
    looks = looks / looks.std(0)
    skewness, kurtosis = (looks**3).mean(0).abs().max(), ((looks**4).mean(0) - 3).abs().max()
    error = CHANCE * math.sqrt(6 / len(rows))
    return bool(skewness < SKEWNESS + error and kurtosis < KURTOSIS + 2 * error)
