"""The search on `kolmogorov` from every second node, beside InverseBench's published figures.

It reads `data/kolmogorov_test.h5`. A draw takes about half a minute.
"""

import argparse
from pathlib import Path

from benchmarks.cells import PUBLISHED
from benchmarks.common import publish
from benchmarks.workers import THIS_CHECKOUT, Worker, mean_score
from pgd.reporting.tables import Table

DRAWN = ("draw", "mean", "spread / error", "crps")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--cases", type=int, default=10)
    parser.add_argument("--guesses", type=int, default=10, help="cases for the best guess")
    parser.add_argument("--noise", type=int, nargs="+", default=[0, 1, 2], choices=[0, 1, 2])
    parser.add_argument("--resume", action="store_true", help="use stored solves")
    given = parser.parse_args()
    worker, theirs = Worker("current", THIS_CHECKOUT, given.data, given.resume), PUBLISHED["turbulence"]
    draws, guesses = [], []
    for noise in given.noise:
        readings = {"layout": "stride2", "noise": float(noise)}
        drawn = [worker.solve("kolmogorov", "inverse", case, readings, draws=2) for case in range(given.cases)]
        ours = [*(mean_score(drawn, "w0", score) for score in DRAWN), mean_score(drawn, "w0", "coverage", 100)]
        draws.append([noise, len(drawn), *ours, theirs["calibrated"][noise], theirs["crps"][noise]])
        best = [
            worker.solve("kolmogorov", "inverse", case, readings, draws=1, temperature=0.0)
            for case in range(given.guesses)
        ]
        error = mean_score(best, "w0", "draw")
        guesses.append([noise, len(best), error, theirs["collapsed"][noise], theirs["enkg"][noise]])
    columns = ["draw", "mean of two", "spread / error", "fair CRPS", "coverage (%)", "Blade, draw", "Blade, CRPS"]
    publish("turbulence_draws", Table("Draws", ["noise", "cases", *columns], draws))
    columns = ["best guess", "Blade, diagonal variant", "EnKG"]
    publish("turbulence_guess", Table("One best guess", ["noise", "cases", *columns], guesses))


if __name__ == "__main__":
    main()
