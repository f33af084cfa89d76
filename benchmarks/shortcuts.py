"""Where do fewer or coarser steps stop being safe? On validation cases, for the bounds on `auto`'s candidates.

A trial has 25 to 500 random readings and little noise. This tries the readings that it has not.
"""

import warnings
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

import pgd
from pgd.commands.cli import keep_freed_memory
from pgd.commands.sampler import Candidate
from pgd.inference import Recovery
from pgd.inference.candidates import TRIED_NOISE, candidates
from pgd.inference.results import add_truth
from pgd.metrics.scoreboard import Scoreboard
from pgd.reporting.tables import mean_of

CASES = 8
DRAWS = 4
BRIDGE = "the network with bridge steps"
ANCESTRAL = "the network with ancestral steps"


def changed(name: str, **flags: Any) -> Candidate:
    return replace(candidates()[name], flags=candidates()[name].flags | flags)


def compare(name: str, task: str, count: int, layout: str, noise: float, rivals: dict[str, Candidate]) -> None:
    """Prints each one's CRPS over the first's, averaged over the fields, and its least coverage of any field."""
    prior, dataset = pgd.load_prior(name), pgd.FieldDataset(f"data/{name}_validation.h5")
    problem, usual = dataset.problem, None
    scale = min(float(prior.fit.scale[prior.fields.index(field)]) for field in problem.observed(task))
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
        ratio = 1 + ((crps - usual) / usual.mean(1, keepdims=True)).mean(0)
        least = 100 * covered[covered.mean(1).argmin()]
        print(f"  {label:20} CRPS {mean_of(ratio.tolist())}, coverage {mean_of(least.tolist())} %", flush=True)


if __name__ == "__main__":
    keep_freed_memory()
    warnings.simplefilter("ignore")
    for times in (1, 2.5, 5, 10, 30):
        rivals = {"10 steps": changed(BRIDGE), "4 steps": changed(f"{BRIDGE} (4 steps)")}
        compare("rd2", "joint", 500, "random", times * TRIED_NOISE, rivals)
    rivals = {f"last level {level}": changed(ANCESTRAL, sigma_min=level) for level in (0.015, 0.05, 0.005)}
    rivals["8 of second order"] = changed(f"{ANCESTRAL} (8 of second order)")
    for task, (count, layout) in product(("forward", "inverse"), ((100, "random"), (500, "lines"), (2000, "random"))):
        compare("ns-bounded", task, count, layout, TRIED_NOISE, rivals)
    compare("ns-bounded", "inverse", 200, "random", 0, rivals)
