"""What a reader makes of one file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pgd.domain import Domain, FileLayout, Time

Reader = Callable[[int], np.ndarray]  # the values of one case, read on demand


@dataclass
class Source:
    """`problem` is only ever the name of a built-in problem; `certain` is false if it was guessed from the layout.

    `note` says how the file was understood, and `warnings` what was left out or assumed. `history` reads
    `history_length` earlier states of each input. Where the cases have `times`, their `labels` end in the `tags` that
    tell cases of one time apart. `masks` read the file's land masks, and `layout` describes its dimensions.
    The arrays `per_case` are no fields, and may be parameters of a user's problem.
    """

    path: Path
    cases: int
    grid: Domain
    fields: dict[str, Reader]
    parameters: dict[str, Reader] = field(default_factory=dict)
    problem: str | None = None
    constants: dict[str, Any] = field(default_factory=dict)
    certain: bool = True
    seed: int | None = None
    first_case: int = 0
    note: str = ""
    warnings: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    labels: list[str] | None = None
    times: list[Time] | None = None
    tags: list[str] | None = None
    masks: dict[str, Reader] = field(default_factory=dict)
    layout: Callable[[Domain], FileLayout] | None = None
    history: dict[str, Reader] = field(default_factory=dict)
    history_length: int = 0
    per_case: dict[str, Any] = field(default_factory=dict)

    @property
    def in_time(self) -> bool:
        return self.times is not None
