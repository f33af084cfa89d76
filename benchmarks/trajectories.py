"""Readings over time, and unknown constants: errors, coverage, time and memory.

python -m benchmarks.trajectories [--parts times constants coverage growth] [--seed 2]
"""

import argparse
import resource
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

import pgd
import pgd.train
from benchmarks.common import FOLDER
from data_gen.cases import CaseGenerator
from data_gen.writer import write_dataset
from pgd.commands.cli import keep_freed_memory
from pgd.data.marginal import marginal
from pgd.pdes import built_in

SENSORS = 200
NOISE = 0.005
READ_AT = (1 / 3, 2 / 3, 1.0)
SHOWN = (0.5, 2.0)  # between the readings, and beyond them
UNKNOWN: dict[str, Any] = {"ns": ("viscosity", 2e-4, 5e-3, "log"), "rd2": ("feed", 0.02, 0.07)}
SMALL = 32  # nodes an axis, for the constants' coverage


class Run:
    """One case, whose constant is drawn from its prior if that is `unknown`."""

    def __init__(self, name: str, inputs: dict[str, torch.Tensor], rng: np.random.Generator, unknown: bool) -> None:
        (self.constant, low, high, *log), share = UNKNOWN[name], rng.uniform()
        self.problem, self.inputs, self.rng = built_in(name, inputs[next(iter(inputs))].shape[1:]), inputs, rng
        self.value = low * (high / low) ** share if log else low + share * (high - low)
        self.true_problem = self.problem.with_constants(**{self.constant: self.value}) if unknown else self.problem
        self.unknown = {self.constant: UNKNOWN[name][1:]} if unknown else None
        self.nodes = rng.choice(self.problem.grid.nodes, SENSORS, replace=False)

    def states(self, times: Sequence[float]) -> dict[str, np.ndarray]:
        run = self.true_problem.trajectory(self.inputs, {}, torch.tensor(times))
        return {name: states[0].numpy() for name, states in run.items()}

    def table(self, times: Sequence[float]) -> dict[str, np.ndarray]:
        x, y = np.tile(self.problem.grid.positions().numpy()[self.nodes].T, len(times))
        exact = {name: states.reshape(len(times), -1)[:, self.nodes] for name, states in self.states(times).items()}
        values = {name: self.rng.normal(read.ravel(), NOISE) for name, read in exact.items()}
        return {"time": np.repeat(times, SENSORS), "x": x, "y": y, **values}

    def recover(self, prior: Any, times: Sequence[float] = READ_AT) -> dict[str, float]:
        started, last = time.process_time(), self.problem.outputs[-1]
        options: dict[str, Any] = {"times": SHOWN, "unknown": self.unknown, "noise": NOISE, "quiet": True}
        posterior = pgd.recover(prior, self.table(times), trajectory=True, **options)
        found = {"seconds": time.process_time() - started, "misfit": posterior.diagnostics["misfit_over_noise"]}
        found |= self.scores(posterior, posterior.trajectory[last])
        if self.unknown:
            row = posterior.quantities.query("quantity == 'constant'").iloc[0]
            found["error of the constant (%)"] = 100 * abs(row["mean"] / self.value - 1)
            found["coverage of the constant (%)"] = 100 * (row["p05"] <= self.value <= row["p95"])
        return found

    def recover_from_the_last_time(self, prior: Any) -> dict[str, float]:
        """With no --trajectory. The forecast runs each draw on."""
        started, table = time.process_time(), self.table([1.0])
        posterior = pgd.recover(prior, {key: table[key] for key in table if key != "time"}, noise=NOISE, quiet=True)
        draws = {name: torch.from_numpy(posterior.samples[name]) for name in self.problem.inputs}
        run = self.problem.trajectory(draws, {}, torch.tensor(SHOWN))[self.problem.outputs[-1]].numpy()
        found = {"seconds": time.process_time() - started, "misfit": posterior.diagnostics["misfit_over_noise"]}
        return found | self.scores(posterior, run)

    def scores(self, posterior: pgd.Posterior, run: np.ndarray) -> dict[str, float]:
        first, truths = self.problem.inputs[0], self.states(SHOWN)[self.problem.outputs[-1]]
        pairs = {first: (posterior.samples[first], self.inputs[first][0].numpy())}
        pairs |= {f"time {moment:g}": (run[:, at], truths[at]) for at, moment in enumerate(SHOWN)}
        found = {}
        for label, (draws, truth) in pairs.items():
            low, high = map(marginal(posterior, "", draws).quantile, (0.05, 0.95))
            found[f"error, {label} (%)"] = 100 * np.linalg.norm(draws.mean(0) - truth) / np.linalg.norm(truth)
            found[f"coverage, {label} (%)"] = 100 * ((low <= truth) & (truth <= high)).mean()
        return found


def runs(name: str, nodes: int, count: int, seed: int, unknown: bool) -> Iterator[Run]:
    problem = built_in(name, (nodes, nodes))
    for index in range(count):
        case = next(CaseGenerator(problem, seed).batches(index, index + 1))
        inputs = {field: case[field].clone() for field in problem.inputs}
        yield Run(name, inputs, np.random.default_rng([seed, index]), unknown)


def small_prior(name: str) -> Any:
    """The Gaussian fit alone."""
    data, out = FOLDER / f"{name}-{SMALL}.h5", FOLDER / f"{name}-{SMALL}"
    write_dataset(CaseGenerator(built_in(name, (SMALL, SMALL)), 0), range(3000), data, resume=True)
    pgd.train.main(
        ["--data", str(data), "--out", str(out), "--model.network", "none", "--model.modes", "0", "--resume"]
    )
    return pgd.load_prior(out)


def report(label: str, cases: list[dict[str, float]]) -> None:
    print(f"{label}, {len(cases)} cases")
    for key in cases[0]:
        values = np.array([case[key] for case in cases])
        error = (
            f" ± {values.std(ddof=1) / len(values) ** 0.5:.2g}, at most {values.max():.3g}" if len(cases) > 1 else ""
        )
        print(f"  {key}: {values.mean():.3g}{error}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=["growth", "times", "constants", "coverage"])
    parser.add_argument("--cases", type=int, default=8)
    parser.add_argument("--seed", type=int, default=2)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    keep_freed_memory()
    for count in (3, 30) if "growth" in args.parts else ():  # first, as the peak of memory only rises
        found = next(runs("ns", 128, 1, args.seed, False)).recover("ns", np.linspace(0, 1, count + 1)[1:].tolist())
        report(f"ns, {count} times", [found | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}])
    if "times" in args.parts:
        cases = list(runs("ns", 128, args.cases, args.seed, False))
        report("ns, the last time alone", [run.recover_from_the_last_time("ns") for run in cases])
        report("ns, three times", [run.recover("ns") for run in cases])
    for name in UNKNOWN if "constants" in args.parts else ():
        report(f"{name}, unknown", [run.recover(name) for run in runs(name, 128, args.cases, args.seed, True)])
    for name in UNKNOWN if "coverage" in args.parts else ():
        prior = small_prior(name)
        report(f"{name}, unknown, small", [run.recover(prior) for run in runs(name, SMALL, 40, args.seed, True)])


if __name__ == "__main__":
    main()
