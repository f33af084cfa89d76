"""The leading modes of some cases, by the method of snapshots."""

import torch
from torch import Tensor

from pgd.gaussian.low_rank import VALUES_AT_ONCE, LowRankCovariance
from pgd.numerics.eigenvectors import signed_eigh

MOST_CASES = 2000  # bounds the time of the eigenvectors to seconds
MOST_CASE_VALUES = 2**28  # 1 GB of cases in memory
MOST_MODE_VALUES = 2**25  # 128 MB of modes
WEAKEST_MODE = 1e-10  # a mode with less than this share of the first one's variance is the rounding of float32


def most_cases(values: int) -> int:
    """How many cases the modes are taken from, if a case has that number of `values`."""
    return max(4, min(MOST_CASES, MOST_CASE_VALUES // values))


def fit_modes(cases: Tensor, most: int) -> LowRankCovariance:
    """`cases (N, C, ...)` are about their mean.

    The white variance is what a tenth of the cases has outside the modes of the others, as a new case would.
    """
    rows, count = cases.flatten(1), len(cases)
    most = max(1, min(most, count - 1, MOST_MODE_VALUES // rows.shape[1]))
    gram = rows.new_zeros(count, count, dtype=torch.float64)
    for block in rows.split(VALUES_AT_ONCE, 1):
        gram += block.double() @ block.double().T
    energy, rotation = _leading(gram, most)
    modes = torch.cat([(rotation @ block.double()).float() for block in rows.split(VALUES_AT_ONCE, 1)], 1)

    held = max(1, count // 10)
    others = gram[:-held, :-held]
    # About the mean of all cases, the sum of the held ones lies in the span of the others.
    centre = torch.eye(count).to(gram)
    centre[:, :-held] -= 1 / len(others)
    about_others = centre @ gram @ centre.T
    seen = _leading(about_others[:-held, :-held], most)[1] @ about_others[:-held, -held:]
    left_out = (about_others.diagonal()[-held:].sum() - seen.square().sum()) / held
    white = (left_out / rows.shape[1]).clamp(min=1e-8)
    variance = (energy / (count - 1)).clamp(min=white)
    return LowRankCovariance(modes.view(-1, *cases.shape[1:]), variance.float(), white.float())


def _leading(gram: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The greatest eigenvalues `(K,)` of the cases' products, and the `(K, N)` that turns cases into unit modes."""
    energy, vectors = signed_eigh(gram)
    energy, vectors = energy.flip(0).clamp(min=1e-30), vectors.flip(1)
    kept = max(1, min(most, int((energy > WEAKEST_MODE * energy[0]).sum())))
    return energy[:kept], (vectors[:, :kept] * energy[:kept].rsqrt()).T
