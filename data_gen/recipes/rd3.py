"""One random disc a species on a uniform state, and cyclic competition."""

from typing import Any

import numpy as np

from data_gen.recipes.species import species_inputs
from pgd.pdes import Problem


def draw(rng: np.random.Generator, problem: Problem, settings: dict[str, Any]) -> dict[str, np.ndarray]:
    def uniform(key: str, *shape: int) -> np.ndarray:
        low, high = settings[key]
        return rng.uniform(low, high, shape)

    x, y = (coordinate.numpy() / problem.constants["side"] for coordinate in problem.grid.mesh())
    centres, radii = uniform("disc_centre", 3, 2), uniform("disc_radius", 3)
    discs = [np.hypot(x - cx, y - cy) <= radius for (cx, cy), radius in zip(centres, radii, strict=True)]
    competition = np.zeros((3, 3))
    competition[[0, 1, 2], [1, 2, 0]] = uniform("strong_competition", 3)
    competition[[0, 1, 2], [2, 0, 1]] = uniform("weak_competition", 3)
    return {**species_inputs(rng, problem, settings, discs), "competition": competition}
