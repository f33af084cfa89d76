"""Random, evenly spaced, placed and case-by-case sensors on two inverse problems."""

import warnings
from typing import Any

import numpy as np

import pgd
from benchmarks.common import publish
from pgd.commands.cli import keep_freed_memory
from pgd.data.sites import read_sites
from pgd.inference.auto import choose_settings
from pgd.inference.engine import Engine
from pgd.metrics.scoreboard import Scoreboard
from pgd.reporting.tables import Estimate, Table, mean_of

FIRST, COUNT, RANDOM_COUNTS = 25, 49, (49, 100)
CASES = {"darcy": 8, "poisson": 40}


def errors(name: str, sites: Any, count: int = COUNT, indices: range | None = None) -> list[float]:
    """Each case's error of the mean of `a`, from a named layout or a DataFrame of sites."""
    prior, dataset, board = pgd.load_prior(name), pgd.FieldDataset(f"data/{name}_test.h5"), Scoreboard()
    layout = sites if isinstance(sites, str) else read_sites(sites, dataset.problem, "inverse")
    cases = pgd.ObservedCases(dataset, "inverse", count, layout=layout, cases_per_layout=1)
    engine = Engine(prior, dataset.problem, choose_settings(dataset.problem, "inverse", draws=4))
    for result in engine.beside_truth([cases[index] for index in indices or range(CASES[name])]):
        board.update(result)
    return board.per_case.get("error_rate/a") or board.per_case["rel_l2/a"]


def case_by_case(name: str, first: Any) -> list[float]:
    """The first placed sensors are read, and the rest are chosen for each case."""
    import pandas

    dataset, found = pgd.FieldDataset(f"data/{name}_test.h5"), []
    cases = pgd.ObservedCases(dataset, "inverse", layout=read_sites(first, dataset.problem, "inverse"))
    for index in range(CASES[name]):
        read = cases[index][0].readings
        readings = {"x": read.points[:, 0], "y": read.points[:, 1], "u": read.value}
        more = pgd.place_sensors(name, COUNT - FIRST, sensors=readings, noise=0).sites
        found += errors(name, pandas.concat([first, more]), indices=range(index, index + 1))
    return found


def row(name: str) -> list[Any]:
    sites = pgd.place_sensors(name, COUNT, task="inverse").sites
    placed, random = errors(name, sites), [errors(name, "random", count) for count in RANDOM_COUNTS]
    # A Gaussian posterior's covariance does not depend on the values, so the sites are the same for every case.
    adapted = placed if name == "poisson" else case_by_case(name, sites[:FIRST])
    columns: list[Estimate] = [
        mean_of(own, 100) for own in (random[0], errors(name, "even"), placed, adapted, random[1])
    ]
    slope, level = np.polyfit(np.log([columns[0].value, columns[-1].value]), np.log(RANDOM_COUNTS), 1)
    return [name, *map(str, columns), round(float(np.exp(level) * columns[2].value ** slope))]


if __name__ == "__main__":
    keep_freed_memory()
    warnings.simplefilter("ignore")
    headings = [
        "problem",
        "random",
        "even",
        "placed",
        "case by case",
        f"{RANDOM_COUNTS[1]} random",
        "placed equal random",
    ]
    publish("placement", Table(f"{COUNT} sensors", headings, list(map(row, CASES))))
