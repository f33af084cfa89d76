"""What leaving the noise unstated costs on the shipped problems."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import pgd
from benchmarks.calibration import NOISE
from benchmarks.common import publish, quick_problems
from pgd.commands.cli import keep_freed_memory
from pgd.inference.auto import choose_settings
from pgd.inference.cases import Item
from pgd.inference.engine import Engine
from pgd.reporting.tables import Table, mean_of
from pgd.screening.screen import Screen

CASES, CLEAN_CASES = 4, 20


def row(name: str, task: str) -> list[Any]:
    prior, dataset = pgd.load_prior(name), pgd.FieldDataset(f"data/{name}_test.h5")
    problem, screen = dataset.problem, Screen(prior, dataset.problem.grid)
    noise = NOISE * min(float(prior.fit.scale[prior.fields.index(own)]) for own in problem.observed(task))
    engine = Engine(prior, problem, choose_settings(problem, task, prior, draws=2, plateaus=False))

    def unstated(item: Item) -> Item:
        readings = item[0].readings
        return screen(replace(item[0], readings=replace(readings, sigma=np.nan * readings.sigma))), item[1]

    def error(item: Item) -> float:
        (result,), truth = engine([item[0]]), item[1] or {}
        return sum(
            np.linalg.norm(result.mean[own] - truth[own]) / np.linalg.norm(truth[own]) for own in problem.scored(task)
        ).item()  # type: ignore[union-attr]

    noisy, clean = (pgd.ObservedCases(dataset, task, 500, level) for level in (noise, 0))
    ratios = [error(unstated(noisy[index])) / error(noisy[index]) for index in range(CASES)]
    pairs = [(unstated(clean[index]), clean[index]) for index in range(CLEAN_CASES)]
    changed = [
        pair for pair in pairs if pair[0][0].readings.sigma.any() or len(pair[0][0].used) < len(pair[1][0].readings)
    ]
    loss = np.mean([error(screened) / error(exact) for screened, exact in changed[:2]]) if changed else None
    return [f"{name} {task}", str(mean_of(ratios)), len(changed), loss and f"{loss:.3f}"]


if __name__ == "__main__":
    keep_freed_memory()
    warnings.simplefilter("ignore")
    rows = [row(name, task) for name in quick_problems() for task in pgd.load_prior(name).problem().tasks[:2]]
    columns = ["task", "unstated / stated", f"clean cases changed, of {CLEAN_CASES}", "error of two of them / exact"]
    publish("unstated", Table("Unstated noise", columns, rows))
