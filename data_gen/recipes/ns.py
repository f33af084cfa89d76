"""A Gaussian initial vorticity."""

from typing import Any

import numpy as np

from data_gen.random_fields import periodic_field
from pgd.pdes import Problem


def draw(rng: np.random.Generator, problem: Problem, settings: dict[str, Any]) -> dict[str, np.ndarray]:
    return {"w0": periodic_field(rng, problem.grid.shape, **settings["spectrum"])}
