"""Runs `auto`'s trial for the built-in problems, with the shipped priors, and stores the winners in `conf/trials/`.

It reads `data/NAME_validation.h5`, and takes about an hour of one thread. It can be resumed.
"""

import argparse
import json
import math
import time
import warnings
from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np
import torch
import yaml
from torch import Tensor

import pgd
from benchmarks.common import FOLDER, least_scale
from pgd.commands.cli import keep_freed_memory
from pgd.inference import Case, CaseResult, Prior, Recovery
from pgd.inference.candidates import TRIED_NOISE, TRIED_READINGS, UNTRIED, known_best, traits
from pgd.inference.trial import CASES, able_candidates, losses_of, race
from pgd.storage.files import write_whole
from pgd.storage.presets import CONF, shipped_priors

ROUNDS = 4
DRAWS = 4
DEFAULT_CASES = 2  # with the default eight draws, that take about as long as a round; times are given for one
FREE_SECONDS = 1.0  # the aim for a default solve
PRICE = 0.1  # the share of the loss that each doubling of the time beyond that must save
MOST_SECONDS = 12.0  # a candidate whose first round once takes longer is out for that task
HEADING = "# Written by `python -m benchmarks.trials`. `others` are the next families' losses over the winner's.\n"


def scorer(name: str, prior: Prior, cases: pgd.ObservedCases) -> Callable[[str, int], Tensor]:
    """A candidate's losses in a round, raised by the price of its time."""

    def score(candidate: str, number: int) -> Tensor:
        path = FOLDER / "trials" / f"{name} {cases.task} {cases.observed} {cases.noise > 0} {candidate} {number}.json"
        too_slow = path.with_name(f"{name} {cases.task} {candidate} is too slow")
        if not path.exists():
            if number == 0 and too_slow.exists():
                return torch.full((CASES, len(prior.fields)), math.inf)
            read, truths = zip(*(cases[number * CASES + index] for index in range(CASES)), strict=True)
            fields, started = torch.tensor(np.array([list(truth.values()) for truth in truths])), time.process_time()

            def check_time(_: float) -> None:
                if number == 0 and time.process_time() - started > MOST_SECONDS * DEFAULT_CASES:
                    write_whole(too_slow, "")
                    raise pgd.PgdError("too slow")

            def recover(some: list[Case], options: dict[str, Any]) -> list[CaseResult]:
                recovery = Recovery(prior, cases.dataset.problem, cases.task, **options)
                recovery.on_progress = check_time
                return recovery(some)

            scores = losses_of(prior, list(read), fields, candidate, recover, DRAWS)
            write_whole(path, json.dumps([scores.tolist(), (time.process_time() - started) / DEFAULT_CASES]))
        stored, seconds = json.loads(path.read_text())
        return torch.tensor(stored) * (1 + PRICE) ** math.log2(max(seconds / FREE_SECONDS, 1))

    return score


def run_trials(name: str) -> None:
    prior, path = pgd.load_prior(name), CONF / "trials" / f"{name}.yaml"
    stored: dict[str, Any] = {"traits": {key: bool(value) for key, value in traits(prior.diffusion).items()}}
    if not path.exists():  # the candidates that need a stored trial must be able to run
        write_whole(path, yaml.safe_dump(stored))
    problem = prior.problem()
    for task in problem.tasks[:2]:
        if (known := known_best(prior.diffusion, problem, task, None)) and "trial" not in known.reason:
            continue
        dataset, stored[task] = pgd.FieldDataset(f"data/{name}_validation.h5"), {}
        scale = least_scale(prior, problem.observed(task))
        for count in TRIED_READINGS:
            for kind, noise in {"exact": 0.0, "noisy": TRIED_NOISE * scale}.items():
                cases = pgd.ObservedCases(dataset, task, count, noise, cases_per_layout=CASES)
                # Forty steps take several seconds on these grids, whatever the problem.
                names = [name for name in able_candidates(prior, problem, cases[0][0]) if name != UNTRIED]
                standing = race(names, scorer(name, prior, cases), ROUNDS)
                winner = standing.unbeaten[0]
                outcome = {
                    "winner": winner,
                    "cases": standing.cases,
                    "others": dict(islice(standing.beside(winner).items(), 2)),
                }
                stored[task][f"{count} {kind}"] = outcome
                print(name, task, count, kind, *outcome.values(), sep=" | ", flush=True)
    write_whole(path, HEADING + yaml.safe_dump(stored, sort_keys=False, default_flow_style=None, width=200))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=shipped_priors())
    keep_freed_memory()
    warnings.simplefilter("ignore")
    for name in parser.parse_args().problems:
        run_trials(name)
