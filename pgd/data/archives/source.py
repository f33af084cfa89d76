"""What a reader makes of one file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pgd.pdes import Grid

Reader = Callable[[int], np.ndarray]
"""The values of one case, read on demand."""


@dataclass
class Source:
    """`problem` is only ever the name of a built-in problem; `certain` is false if it was guessed from the layout.

    `note` says how the file was understood, and `warnings` what was left out or assumed. `history` reads
    `history_length` earlier states of each input.
    """

    path: Path
    cases: int
    grid: Grid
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
    in_time: bool = False
    history: dict[str, Reader] = field(default_factory=dict)
    history_length: int = 0
