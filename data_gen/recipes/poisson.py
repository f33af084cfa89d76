"""A Gaussian source."""

from typing import Any

import numpy as np

from data_gen.random_fields import cosine_field
from pgd.pdes import Problem


def draw(rng: np.random.Generator, problem: Problem, settings: dict[str, Any]) -> dict[str, np.ndarray]:
    return {"a": cosine_field(rng, problem.grid.shape, **settings["spectrum"])}
