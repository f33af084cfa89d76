"""The cells of a comparison.

A comparison's file holds options of `pgd.predict`. A list is an axis of the grid. Each block under `grid` adds to
and overrides the top level, and all blocks' cells are run. `split` picks `data/PROBLEM_SPLIT.h5` as the data.
"""

import itertools
import re
from pathlib import Path
from typing import Any, get_args

from pgd.commands.sampler import SETTING_NAMES, SamplerName
from pgd.errors import require
from pgd.storage.presets import problem_names

RESERVED = ("out", "resume", "overwrite", "config", "sensors")


def expand(config: dict[str, Any]) -> list[dict[str, Any]]:
    shared = {key: value for key, value in config.items() if key not in ("name", "grid")}
    blocks = config.get("grid") or [{}]
    require(
        isinstance(blocks, list) and all(isinstance(block, dict) for block in blocks),
        "`grid` must be a list of blocks of options.",
    )
    cells: list[dict[str, Any]] = []
    for block in blocks:
        axes = {key: value if isinstance(value, list) else [value] for key, value in {**shared, **block}.items()}
        for key, values in axes.items():
            require(values, f"The list under `{key}` is empty.")
            require(key not in RESERVED, f"`{key}` cannot be set in a comparison's file.")
        for point in itertools.product(*axes.values()):
            cell = {key: value for key, value in zip(axes, point, strict=True) if value is not None}
            others = beside_samplers(cell.pop("beside", None))
            readings = {key: value for key, value in cell.items() if key not in SETTING_NAMES}
            cells += [new for new in (cell, *(readings | {"sampler": name} for name in others)) if new not in cells]
    return cells


def beside_samplers(beside: str | None) -> list[str]:
    names = [] if beside in (None, "none") else [name.strip() for name in str(beside).split(",")]
    for name in names:
        known = get_args(SamplerName)
        require(name in known, f"--beside takes none, or samplers among {', '.join(known)}, not {name!r}.")
    return list(dict.fromkeys(names))


def prediction_options(cell: dict[str, Any]) -> dict[str, Any]:
    options = dict(cell)
    split, problem = options.pop("split", "test"), options.get("problem")
    if "data" not in options:
        require(
            problem in problem_names(), f"Each cell needs `data`, or a `problem` among {', '.join(problem_names())}."
        )
        options["data"] = f"data/{problem}_{split}.h5"
        require(
            Path(options["data"]).exists(),
            f"{options['data']} does not exist. Run `python -m data_gen {problem} --split {split}`.",
        )
    return {**options, "data": options["data"] if isinstance(options["data"], list) else [options["data"]]}


def variants(cells: list[dict[str, Any]]) -> list[str]:
    """What tells each cell from the others with its problem, task, noise and sampler."""
    main = ("problem", "task", "noise", "sampler")
    labels = []
    for cell in cells:
        peers = [other for other in cells if all(other.get(key) == cell.get(key) for key in main)]
        labels.append(
            " ".join(f"{key}={value}" for key, value in cell.items() if any(peer.get(key) != value for peer in peers))
        )
    return labels


def folder_name(number: int, label: str) -> str:
    return f"{number:03d}-{re.sub(r'[^A-Za-z0-9.]+', '-', label)[:80]}"
