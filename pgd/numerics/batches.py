"""Joins batches of rows in little memory."""

from collections.abc import Iterable

import torch
from torch import Tensor


def gathered(batches: Iterable[Tensor], count: int) -> Tensor:
    """`torch.cat` of at most `count` rows, filled as they come.

    Batches that are kept until the end are held twice, and between large temporaries they fragment the heap.
    """
    whole, done = torch.empty(0), 0
    for batch in batches:
        if not done:
            whole = batch.new_empty(count, *batch.shape[1:])
        whole[done : done + len(batch)] = batch
        done += len(batch)
    return whole[:done]
