"""Darcy flow as a user's own problem, beside the built-in one: with a solver, a residual, or neither.

It trains for about two minutes, and recovers `a` on 32 x 32 nodes from 200 exact readings of `u`.
"""

import subprocess
import sys
import time
import warnings

from torch import Tensor

import pgd
from benchmarks.common import FOLDER, publish
from data_gen.cases import CaseGenerator
from data_gen.writer import write_dataset
from pgd.commands.cli import keep_freed_memory
from pgd.inference.matching import problem_for
from pgd.pdes import Fields, built_in
from pgd.reporting.tables import Table, mean_of

SHAPE = 32, 32
DARCY = built_in("darcy", SHAPE)
TRAINING_CASES = 3000
STEPS = 1500
CASES = 24
READINGS = 200


class WithResidual(pgd.Problem):
    inputs, outputs = ("a",), ("u",)

    def residual(self, fields: Fields, parameters: Fields) -> Tensor:
        return DARCY.residual(fields, parameters)


class WithSolver(pgd.Problem):
    inputs, outputs = ("a",), ("u",)

    def solve(self, fields: Fields, parameters: Fields) -> Fields:
        return DARCY.solve(DARCY.admissible(fields, parameters), parameters)


def main() -> None:
    training, test, run = (FOLDER / name for name in ("darcy-32.h5", "darcy-32-test.h5", "own-darcy"))
    for path, seed, count in ((training, 0, TRAINING_CASES), (test, 2, CASES)):
        write_dataset(CaseGenerator(DARCY, seed=seed), range(count), path, resume=True)
    options = ["--data", training, "--problem", "benchmarks.own_darcy.WithResidual", "--trainer.max_steps", STEPS]
    options += ["--model.modes", 0, "--out", run, "--resume"]
    subprocess.run([sys.executable, "-m", "pgd.train", *map(str, options)], check=True)
    prior, cases, rows = pgd.load_prior(run), list(pgd.ObservedCases(pgd.FieldDataset(test), "inverse", READINGS)), []  # type: ignore[call-overload]
    problems = {"built in": DARCY, "your solver": WithSolver(SHAPE), "your residual": WithResidual(SHAPE)}
    for label, problem in (problems | {"no equation": problem_for(prior, "none")}).items():
        module, started = pgd.PosteriorModule(prior, "inverse", problem), time.process_time()
        print(module.recovery.choose(cases[0][0]).reason, flush=True)
        chosen = time.process_time()
        wrong = [(abs(result.samples["a"] - result.truth["a"]) > 1).mean() for result in module.predict_step(cases)]  # type: ignore[index]
        seconds = chosen - started, (time.process_time() - chosen) / CASES
        rows.append([label, mean_of(wrong, 100), *(round(value, 1) for value in seconds)])
    publish("own_darcy", Table("Darcy", ["equation", "nodes wrong (%)", "trial (s)", "a case (s)"], rows))


if __name__ == "__main__":
    keep_freed_memory()
    warnings.simplefilter("ignore")
    main()
