"""Solves and scores cases for `workers.py`, with whichever pgd is on the path. It uses only released, public calls.

Each line of its input is a request in JSON, and gets one line of JSON in reply.
"""

import functools
import json
import sys
import time
import warnings
from typing import Any

import numpy as np
from scipy.special import stdtrit

import pgd
from pgd.commands.cli import keep_freed_memory

load_prior = functools.cache(pgd.load_prior)


def scores(draws: np.ndarray, truth: np.ndarray, levels: tuple[float, float] | None) -> dict[str, float]:
    """Of `draws (draw, node)`. Errors are relative L2, or the share of wrong nodes in a field with two `levels`.

    The coverage is of Student's 90 % intervals, over the nodes that are not known exactly. The CRPS is the fair one.
    """

    def error(estimate: np.ndarray) -> float:
        if levels:
            return (1 - np.sign(estimate - np.mean(levels)) * np.sign(truth - np.mean(levels))).mean() / 2
        return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))

    n, miss = len(draws), np.abs(draws.mean(0) - truth)
    found: dict[str, Any] = {"mean": error(draws.mean(0)), "draw": np.mean([error(draw) for draw in draws])}
    if n > 1:
        deviation = draws.std(0, ddof=1) * np.sqrt(1 + 1 / n)
        width = stdtrit(n - 1, 0.95) * deviation
        uncertain = np.maximum(width, miss) > 1e-6 * np.abs(truth).max()
        ranks = 2 * np.arange(n) - n + 1
        found |= {
            "coverage": (miss <= width)[uncertain].mean(),
            "spread / error": np.linalg.norm(deviation) / np.linalg.norm(miss),
            "crps": np.abs(draws - truth).mean() - (ranks @ np.sort(draws, 0)).mean() / (n * (n - 1)),
        }
    return {name: float(value) for name, value in found.items()}


def solve(path: str, task: str, case: int, observing: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """One case alone, in a module of its own, so that the time holds everything that a case can share with others."""
    dataset = pgd.FieldDataset(path)
    prior, item = load_prior(dataset.problem.name), pgd.ObservedCases(dataset, task, **observing)[case]
    module = pgd.PosteriorModule(prior, task, **options)
    wall, cpu = time.perf_counter(), time.process_time()
    (result,) = module.predict_step([(item[0], None)])
    times = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    fields = {}
    for name in dict.fromkeys([*dataset.problem.scored(task), *dataset.problem.unobserved]):
        draws, truth = result.samples[name].astype(float), item[1][name].astype(float)
        fields[name] = scores(draws.reshape(len(draws), -1), truth.ravel(), result.levels.get(name))
    return {**times, "fields": fields, "source": pgd.__file__}


if __name__ == "__main__":
    keep_freed_memory()
    warnings.simplefilter("ignore")
    replies, sys.stdout = sys.stdout, sys.stderr
    for line in sys.stdin:
        print(json.dumps(solve(**json.loads(line))), file=replies, flush=True)
