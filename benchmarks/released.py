"""Every shipped task's default solve beside that of an earlier checkout: the same cases and seeds, taking turns.

    git worktree add ../released dce265c
    python -m benchmarks.released ../released

It reads `data/PROBLEM_test.h5`, which `make data-PROBLEM` writes.
"""

import argparse
import statistics
from pathlib import Path
from typing import Any

from benchmarks.common import publish, quick_problems
from benchmarks.workers import THIS_CHECKOUT, Reply, Worker, mean_score
from pgd.pdes import built_in
from pgd.reporting.tables import Estimate, Table, mean_of

NOMINAL_COVERAGE = 90
SCORES = {"draw": "draw (%)", "mean": "mean (%)", "coverage": "coverage (%)"}


def is_worse(score: str, old: Estimate, new: Estimate) -> bool:
    """By more than the larger standard error. Coverage is worse if it is further from the nominal one."""
    best = NOMINAL_COVERAGE if score == "coverage" else 0
    return abs(new.value - best) - abs(old.value - best) > max(old.standard_error or 0, new.standard_error or 0)


def time_row(label: str, old: list[Reply], new: list[Reply]) -> list[Any]:
    """Medians, as the first case also pays for what a prior computes once."""
    seconds = [round(statistics.median(reply["cpu"] for reply in side), 2) for side in (old, new)]
    ratio = statistics.median(ours["cpu"] / theirs["cpu"] for theirs, ours in zip(old, new, strict=True))
    return [label, len(new), *seconds, round(ratio, 2)]


def score_row(label: str, field: str, old: list[Reply], new: list[Reply]) -> list[Any]:
    pairs = {score: [mean_score(side, field, score, 100) for side in (old, new)] for score in SCORES}
    worse = ", ".join(score for score, pair in pairs.items() if is_worse(score, *pair))
    return [label, field, *(f"{before} → {after}" for before, after in pairs.values()), worse]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--problems", nargs="+", default=[*quick_problems(), "kolmogorov"])
    parser.add_argument("--cases", type=int, default=10)
    parser.add_argument("--turbulence_cases", type=int, default=2, help="each takes minutes")
    parser.add_argument("--resume", nargs="*", default=[], choices=["released", "current"], help="use stored solves")
    given = parser.parse_args()
    checkouts = {"released": given.checkout, "current": THIS_CHECKOUT}
    workers = [Worker(name, path, given.data, name in given.resume) for name, path in checkouts.items()]
    current, times, scores = [], [], []
    for problem in given.problems:
        runs: list[tuple[str, str, int, dict[str, Any], dict[str, Any]]]
        if problem == "kolmogorov":
            readings = [{"layout": "stride2", "noise": noise} for noise in (1.0, 0.0)]
            runs = [(f"noise {r['noise']:g}", "inverse", given.turbulence_cases, r, {"draws": 2}) for r in readings]
        else:
            tasks = built_in(problem, (128, 128)).tasks[:2]
            runs = [(task, task, given.cases, {"cases_per_layout": 1}, {}) for task in tasks]
        for name, task, cases, observing, options in runs:
            turns = [[one.solve(problem, task, case, observing, **options) for one in workers] for case in range(cases)]
            label, (old, new) = f"{problem} {name}", map(list, zip(*turns, strict=True))
            times.append(time_row(label, old, new))
            current.append([label, len(new), mean_of([reply["cpu"] for reply in new])])
            scores += [score_row(label, field, old, new) for field in new[0]["fields"]]
            print(*times[-1], flush=True)
    publish("solves", Table("CPU time a case", ["task", "cases", "seconds"], current))
    publish("released_times", Table("CPU time a case", ["task", "cases", "released (s)", "now (s)", "ratio"], times))
    publish("released_scores", Table("Released → now", ["task", "field", *SCORES.values(), "worse"], scores))


if __name__ == "__main__":
    main()
