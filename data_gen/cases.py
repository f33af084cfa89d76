"""Random cases of a problem, solved. Case `i` depends only on the seed and `i`."""

import importlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from pgd.errors import DivergenceError, require
from pgd.pdes import Fields, Problem
from pgd.pdes.evolution import snapshot_times
from pgd.storage.presets import problem_preset

BLOCK = 8
"""A solver fits its step to its batch, so the same aligned block is solved whichever of its cases are wanted."""


class CaseGenerator:
    def __init__(
        self, problem: Problem, seed: int, recipe: dict[str, Any] | None = None, snapshots: bool = False
    ) -> None:
        defaults = problem_preset(problem.name)["recipe"]
        for key in recipe or {}:
            require(key in defaults, f"{problem.name}'s recipe has no {key!r}. It has: {', '.join(defaults)}.")
        require(seed >= 0, f"--seed must not be negative, and is {seed}.")
        require(not snapshots or problem.has_trajectory, f"{problem.name} is steady, so it keeps no snapshots.")
        self.problem, self.seed, self.snapshots = problem, seed, snapshots
        self.settings = {**defaults, **(recipe or {})}
        self._recipe = importlib.import_module(f"data_gen.recipes.{str(problem.name).replace('-', '_')}")

    def batches(self, start: int, stop: int) -> Iterator[Fields]:
        """Cases `start` to `stop - 1`, as arrays under their names in a dataset."""
        for first in range(start - start % BLOCK, stop, BLOCK) if start < stop else ():
            yield {name: array[max(start - first, 0) : stop - first] for name, array in self._block(first).items()}

    @torch.inference_mode()
    def _block(self, first: int) -> Fields:
        problem = self.problem
        generators = (np.random.default_rng([self.seed, index]) for index in range(first, first + BLOCK))
        drawn = [self._recipe.draw(rng, problem, self.settings) for rng in generators]
        batch = {name: torch.from_numpy(np.stack([case[name] for case in drawn])).float() for name in drawn[0]}
        if hasattr(self._recipe, "prepare"):
            batch = self._recipe.prepare(problem, batch, self.settings)
        parameters = {name: batch.pop(name) for name in problem.parameter_shapes}
        arrays = {**batch, **problem.solve(batch, parameters)}
        arrays.update({f"parameters/{name}": value for name, value in parameters.items()})
        if self.snapshots:
            run = problem.trajectory(batch, parameters, snapshot_times(problem))
            arrays.update({f"snapshots/{name}": states for name, states in run.items()})
        for name, array in arrays.items():
            if not array.isfinite().all():
                raise DivergenceError(
                    f"{name} is not finite in cases {first} to {first + BLOCK - 1}. Check the constants."
                )
        return arrays
