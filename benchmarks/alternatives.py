"""Runs pgd with other values of its constants, and says which of them beat the usual ones."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from pgd.inference.contest import contest
from pgd.reporting.tables import mean_of

Changes = dict[str, Any]  # by the constant's path within `pgd`


def each(name: str, *values: Any) -> list[Changes]:
    return [{name: value} for value in values]


def label_of(changes: Changes) -> str:
    named = (f"{key.rpartition('.')[2]}={getattr(value, '__name__', value)}" for key, value in changes.items())
    return "".join(named).replace(" ", "") or "usual"


def trying(others: list[Changes]) -> Iterator[Changes]:
    """No change, and then each of the `others`, which holds until the next is asked for."""
    for changes in [{}, *others]:
        with ExitStack() as stack:
            for key, value in changes.items():
                stack.enter_context(patch(f"pgd.{key}", value))
            yield changes


def judge(title: str, cases: Iterable[Callable[[], dict[str, float]]], others: list[Changes]) -> None:
    """Each of the `cases` gives its losses by name."""
    report(title, [[case() for _ in trying(others)] for case in cases], others)


def report(title: str, found: list[list[dict[str, float]]], others: list[Changes]) -> None:
    """From each case's losses under each change. Their sums meet the usual values' in a paired contest."""
    losses = np.array([[list(parts.values()) for parts in case] for case in found], float)
    totals = torch.from_numpy(losses.sum(2))
    print(f"\n{title}, {len(found)} cases: {', '.join(found[0][0])}")
    for index, changes in enumerate([{}, *others]):
        own, usual = totals[:, index], totals[:, 0]
        verdict = "better" * contest(own, usual).won + "worse" * contest(usual, own).won
        parts = " ".join(f"{part:8.4g}" for part in losses[:, index].mean(0))
        print(f"  {label_of(changes):28}{parts}   change {mean_of((own - usual).tolist())} {verdict}", flush=True)
