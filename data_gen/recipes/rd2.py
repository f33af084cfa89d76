"""A centred square of random side on a uniform state."""

from typing import Any

import numpy as np

from data_gen.recipes.species import species_inputs
from pgd.pdes import Problem


def draw(rng: np.random.Generator, problem: Problem, settings: dict[str, Any]) -> dict[str, np.ndarray]:
    x, y = (coordinate.numpy() / problem.constants["side"] - 0.5 for coordinate in problem.grid.mesh())
    square = np.maximum(abs(x), abs(y)) <= rng.uniform(*settings["square_side"]) / 2
    return species_inputs(rng, problem, settings, [square, square])
