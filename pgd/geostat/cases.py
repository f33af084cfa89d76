"""Which of an archive's cases and values its fits see."""

import numpy as np
import torch
from torch import Tensor

from pgd.data.cleaning import CleanCases

MOST_CASES = 2000  # their products are factored, at a cubic cost
MOST_VALUES = 2**27  # of all those cases, 512 MB
TAIL_CASES = 128  # held-out cases whose tails are measured
FEW_GAPS = 0.01  # an archive with a smaller share of gaps counts as complete


def seen_of(cases: CleanCases, indices: np.ndarray, among: Tensor) -> Tensor | None:
    """Which values of these cases are the file's, where `among (C, ...)` is true. None if hardly any are missing."""
    if not cases.gap_share:
        return None
    seen = torch.stack([cases.seen(index)[among] for index in indices.tolist()])
    return seen if cases.gap_share > FEW_GAPS or not seen.any(0).all() else None
