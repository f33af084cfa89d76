"""Where do fewer or coarser steps stop being safe? On validation cases, for the bounds on `auto`'s candidates.

A trial has 25 to 500 random readings and little noise. This tries the readings that it has not.
`python -m benchmarks.shortcuts [few_readings] [heavy_noise] [last_level]` needs `data/NAME_validation.h5`.
"""

import sys
import warnings
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

import pgd
from benchmarks.common import least_scale
from pgd.commands.cli import keep_freed_memory
from pgd.commands.sampler import Candidate
from pgd.inference import Recovery
from pgd.inference.candidates import TRIED_NOISE, candidates
from pgd.inference.results import add_truth
from pgd.metrics.scoreboard import Scoreboard
from pgd.reporting.tables import mean_of

CASES = 8
DRAWS = 4
TASKS = ("forward", "inverse")
BRIDGE = "the network with bridge steps"
ANCESTRAL = "the network with ancestral steps"


def changed(name: str, **flags: Any) -> Candidate:
    return replace(candidates()[name], flags=candidates()[name].flags | flags)


def compare(
    name: str, task: str, count: int, layout: str, noise: float, rivals: Mapping[str, Candidate | None]
) -> None:
    """Prints each one's CRPS over the first's, of all fields and of the worst, and its least coverage."""
    prior, dataset = pgd.load_prior(name), pgd.FieldDataset(f"data/{name}_validation.h5")
    problem, usual = dataset.problem, None
    scale = least_scale(prior, problem.observed(task))
    cases = pgd.ObservedCases(dataset, task, count, noise * scale, CASES, 0, layout, CASES // 2)
    read, truths = zip(*(cases[index] for index in range(CASES)), strict=True)
    print(f"{name} {task}, {count} readings ({layout}), noise {noise:g} of the standard deviation")
    for label, candidate in rivals.items():
        recovery, board = (
            Recovery(prior, problem, task, candidate=candidate, draws=DRAWS, antithetic=False),
            Scoreboard(),
        )
        for result, case, truth in zip(recovery(list(read)), read, truths, strict=True):
            add_truth(result, truth, problem, case)
            board.update(result)
        crps, covered = (
            np.array([board.per_case[f"{score}/{field}"] for field in problem.fields])
            for score in ("crps", "coverage90")
        )
        usual = crps if usual is None else usual
        ratios = 1 + (crps - usual) / usual.mean(1, keepdims=True)
        ratio, worst = (mean_of(row.tolist()) for row in (ratios.mean(0), ratios[ratios.mean(1).argmax()]))
        least = 100 * covered[covered.mean(1).argmin()]
        print(f"  {label:20} CRPS {ratio}, worst {worst}, coverage {mean_of(least.tolist())} %", flush=True)


def heavy_noise() -> None:
    for times in (1, 2.5, 5, 10, 30):
        rivals = {"10 steps": changed(BRIDGE), "4 steps": changed(f"{BRIDGE} (4 steps)")}
        compare("rd2", "joint", 500, "random", times * TRIED_NOISE, rivals)


def last_level() -> None:
    rivals = {f"last level {level}": changed(ANCESTRAL, sigma_min=level) for level in (0.015, 0.05, 0.005)}
    for task, count in product(TASKS, (100, 2000)):
        compare("ns-bounded", task, count, "random", TRIED_NOISE, rivals)


def few_readings() -> None:
    rivals = {"auto": None, "8 of second order": changed(f"{ANCESTRAL} (8 of second order)")}
    for task, (count, layout) in product(TASKS, ((20, "random"), (50, "random"), (150, "random"), (500, "lines"))):
        compare("ns-bounded", task, count, layout, TRIED_NOISE, rivals)


if __name__ == "__main__":
    keep_freed_memory()
    warnings.simplefilter("ignore")
    for part in (few_readings, heavy_noise, last_level):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
