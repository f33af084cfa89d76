"""What a user's own simulator adds to the prior, and what the particles add to the simulator.

python -m benchmarks.simulators [--problems leaks ...] [--methods default ...] [--cases 24] [--seed 2]
"""

import argparse
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from iterative_ensemble_smoother import ESMDA

import pgd
from benchmarks.common import FOLDER
from benchmarks.own_pdes import PROBLEMS, N
from benchmarks.references import by_chains, by_tempering, channels_pressure
from pgd.commands.cli import keep_freed_memory
from pgd.inference.simulated.simulator import simulate

TRAINING_CASES = 3000
STEPS = 2000  # of training; under three minutes on one core
WIDTHS = [32, 48, 64]  # of the network, which the published figures were made with
DRAWS = 8
SOLVES = 3000  # for a case: about what the default's first run takes
ROUNDS = 8  # of ES-MDA
MEMBERS = SOLVES // ROUNDS
PARTICLES = {"leaks": 2048, "inclusions": 256, "traces": 512}  # of the reference: as many as the solver's speed allows
METHODS = ["default", "particles", "one", "none", "smoother", "reference"]


def cases(problem: Any, count: int, seed: int) -> dict[str, np.ndarray]:
    """Seed 0 is for training, 1 for validation and 2 for the test."""
    latent = torch.randn(count, problem.LATENT, generator=torch.Generator().manual_seed(seed))
    inputs = {problem.inputs[0]: problem.generate(latent)}
    return {name: value.numpy() for name, value in (inputs | simulate(problem, inputs, {})).items()}


def trained(name: str, problem: Any) -> Path:
    out, data = FOLDER / f"own-{name}", FOLDER / f"own-{name}.npz"
    if not (out / "prior.safetensors").exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        made: dict[str, Any] = cases(problem, TRAINING_CASES, 0)
        np.savez(data, **{field: made[field] for field in problem.fields})
        options = ["--data", data, "--problem", f"benchmarks.own_pdes.{type(problem).__name__}", "--out", out]
        options += ["--model.widths", WIDTHS]
        command = [sys.executable, "-m", "pgd.train", *options, "--trainer.max_steps", STEPS, "--resume"]
        subprocess.run(list(map(str, command)), check=True)
    return out


class Trial:
    """Cases of one problem, read by one layout of sensors."""

    def __init__(self, name: str, count: int, seed: int) -> None:
        self.problem, rng = (problem := PROBLEMS[name]((N, N))), np.random.default_rng(seed)
        self.prior, made = pgd.load_prior(trained(name, problem)), cases(problem, count, seed)
        self.name, self.read, self.truth, self.seed = name, list(made)[-1], made[problem.inputs[0]], seed
        exact = made[self.read].reshape(count, -1)
        self.entries = np.sort(rng.choice(exact.shape[1], problem.READINGS or exact.shape[1], replace=False))
        self.values = rng.normal(exact[:, self.entries], problem.NOISE)

    def simulated(self, inputs: np.ndarray) -> np.ndarray:
        results = simulate(self.problem, {self.problem.inputs[0]: torch.from_numpy(inputs).float()}, {})
        return results[self.read].flatten(1).numpy()[:, self.entries]

    def recover(self, values: np.ndarray, physics: bool = True, **options: Any) -> tuple[np.ndarray, float]:
        x, y = self.problem.grid.positions().numpy()[self.entries].T
        places = {"index": self.entries} if self.problem.has_measure else {"x": x, "y": y}
        table = {"field": [self.read] * len(values), **places, "value": values}
        problem = self.problem if physics else None
        options |= {"noise": self.problem.NOISE, "draws": DRAWS, "antithetic": False, "quiet": True}
        posterior = pgd.recover(self.prior, table, problem=problem, **options)
        return posterior.samples[self.problem.inputs[0]], float(posterior.ess.mean())

    def smoother(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """ES-MDA, from cases of the generator itself."""
        members = cases(self.problem, MEMBERS, 0)[self.problem.inputs[0]].reshape(MEMBERS, -1).T.astype(float)
        smoother = ESMDA(np.full(len(values), self.problem.NOISE**2), values, alpha=ROUNDS, seed=self.seed)
        for _ in range(ROUNDS):
            smoother.prepare_assimilation(Y=self.simulated(members.T.reshape(-1, N, N)).T.astype(float))
            members = smoother.assimilate_batch(X=members)
        return members.T[:DRAWS].reshape(-1, N, N), np.nan

    def reference(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        problem = self.problem

        def log_likelihood(z: torch.Tensor) -> torch.Tensor:
            inputs = {problem.inputs[0]: problem.generate(z)}
            solved = channels_pressure(inputs["k"]) if "k" in inputs else simulate(problem, inputs, {})[self.read]
            return -0.5 * ((solved.flatten(1)[:, self.entries] - torch.tensor(values)) / problem.NOISE).square().sum(1)

        sampler = partial(by_tempering, particles=PARTICLES[self.name]) if self.name in PARTICLES else by_chains
        return problem.generate(sampler(log_likelihood, problem.LATENT, DRAWS, self.seed)).numpy(), np.nan

    def score(self, label: str, method: Any, **options: Any) -> None:
        """The fair CRPS with its standard error, spread over error, the median misfit, the ESS and CPU seconds."""
        started = time.process_time()
        results = [method(values, **options) for values in self.values]
        seconds, draws = (time.process_time() - started) / len(results), np.stack([one for one, _ in results])
        apart = np.abs(draws[:, :, None] - draws[:, None]).mean((1, 2, 3, 4)) * DRAWS / (DRAWS - 1)
        crps = np.abs(draws - self.truth[:, None]).mean((1, 2, 3)) - apart / 2
        spread = np.sqrt(draws.var(1, ddof=1).mean() * (1 + 1 / DRAWS) / ((draws.mean(1) - self.truth) ** 2).mean())
        squares = [((self.simulated(one) - values) ** 2).mean() for one, values in zip(draws, self.values, strict=True)]
        misfit, ess = np.median(squares) / self.problem.NOISE**2, np.mean([ess for _, ess in results])
        error = crps.std(ddof=1) / len(crps) ** 0.5
        cells = [label, f"{crps.mean():.3g} ± {error:.2g}", *(f"{x:.2f}" for x in (spread, misfit, ess, seconds))]
        print(f"| {type(self.problem).__name__} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--cases", type=int, default=24)
    parser.add_argument("--seed", type=int, default=2)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    keep_freed_memory()
    print("| Problem | Method | CRPS | Spread over error | Misfit | ESS | Seconds |")
    for name in args.problems:
        trial = Trial(name, args.cases, args.seed)
        weighted = not trial.prior.diffusion.gaussian_inputs
        rows: dict[str, tuple[bool, str, Any, dict[str, Any]]] = {
            "default": (True, "pgd", trial.recover, {}),
            "particles": (weighted, "pgd, 16 particles", trial.recover, {"solves": SOLVES}),
            "one": (weighted, "pgd, one particle", trial.recover, {"solves": SOLVES, "particles": 1, "steps": 335}),
            "none": (not trial.problem.has_measure, "without the simulator", trial.recover, {"physics": False}),
            "smoother": (True, "ES-MDA", trial.smoother, {}),
            "reference": (True, "reference", trial.reference, {}),
        }
        for applies, label, method, options in map(rows.__getitem__, args.methods):
            if applies:
                trial.score(label, method, **options)


if __name__ == "__main__":
    main()
