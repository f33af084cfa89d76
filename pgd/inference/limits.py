"""Limits that are checked before the work starts."""

from contextlib import suppress
from pathlib import Path

import psutil

from pgd.errors import require

MAX_READINGS = 150_000  # of one case; the stated limit
MAX_WHITENED_READINGS = 6_000  # whitening takes an eigendecomposition of their covariance
MEMORY_SHARE = 0.7  # the rest is for Python, torch and the results


def memory_budget() -> float:
    """Bytes that a batch may take: a share of the machine's memory, or of the container's if that is less."""
    total = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return MEMORY_SHARE * total


def check_memory(needed: float, what: str, remedy: str) -> None:
    budget = memory_budget()
    require(
        needed <= budget,
        f"{what} needs about {needed / 1e9:.1f} GB of memory, and the limit here is {budget / 1e9:.1f} GB. {remedy}.",
    )
