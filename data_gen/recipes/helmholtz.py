"""A Gaussian source that is zero on the boundary."""

from typing import Any

import numpy as np

from data_gen.random_fields import cosine_field
from pgd.pdes import Problem


def draw(rng: np.random.Generator, problem: Problem, settings: dict[str, Any]) -> dict[str, np.ndarray]:
    return {"a": np.pad(cosine_field(rng, problem.grid.shape, **settings["spectrum"])[1:-1, 1:-1], 1)}
