"""Timing, and the stored tables that the results page is made from."""

import json
import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from pathlib import Path

import torch

from data_gen.cases import CaseGenerator
from data_gen.writer import write_dataset
from pgd.data.dataset import FieldDataset
from pgd.inference import Prior
from pgd.pdes import built_in
from pgd.reporting.tables import Estimate, Table
from pgd.storage.files import write_whole
from pgd.storage.presets import problem_names, problem_preset

FOLDER = Path("runs/benchmarks")


def quick_problems() -> list[str]:
    """Without those whose search takes minutes a case, which have tables of their own."""
    return [name for name in problem_names() if "window" not in problem_preset(name)]


def fresh_cases(name: str, count: int = 8, seed: int = 3) -> FieldDataset:
    """Cases with a seed of their own, which no split of the data has."""
    path = FOLDER / f"{name}-{count}-{seed}.h5"
    write_dataset(CaseGenerator(built_in(name, (128, 128)), seed=seed), range(count), path, resume=True)
    return FieldDataset(path)


def least_scale(prior: Prior, fields: Iterable[str]) -> float:
    """The standard deviation of the least varying of these fields, of which the readings' noise is a share."""
    return min(float(prior.fit.scale[prior.fields.index(field)]) for field in fields)


def seconds(work: Callable[[], object], repeats: int = 3, warm_up: bool = True) -> float:
    """The median time. On one thread it is the CPU's, which other work on the machine does not add to."""
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    if warm_up:
        work()
    times = []
    for _ in range(repeats):
        started = clock()
        work()
        times.append(clock() - started)
    return statistics.median(times)


def publish(name: str, table: Table) -> None:
    print(f"\n{table.title}\n{table.terminal()}", flush=True)
    write_whole(FOLDER / f"{name}.json", json.dumps(asdict(table)))


def stored(name: str) -> Table:
    table = Table(**json.loads((FOLDER / f"{name}.json").read_text()))
    rows = [[Estimate(**cell) if isinstance(cell, dict) else cell for cell in row] for row in table.rows]
    return replace(table, rows=rows)
