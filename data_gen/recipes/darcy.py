"""Two phases, split by the sign of a Gaussian field."""

from typing import Any

import numpy as np

from data_gen.random_fields import cosine_field
from pgd.pdes import Problem


def draw(rng: np.random.Generator, problem: Problem, settings: dict[str, Any]) -> dict[str, np.ndarray]:
    level = cosine_field(rng, problem.grid.shape, **settings["spectrum"])
    return {"a": np.where(level >= 0, problem.constants["high"], problem.constants["low"])}
