"""A random cylinder in a channel flow of random strength, after start-up."""

from typing import Any

import numpy as np

from pgd.pdes import Fields, Problem
from pgd.pdes.ns_bounded import BoundedNavierStokes


def draw(rng: np.random.Generator, problem: Problem, settings: dict[str, Any]) -> dict[str, np.ndarray]:
    cylinder = [rng.uniform(*settings[key]) for key in ("centre_x", "centre_y", "radius")]
    return {"cylinder": np.array(cylinder), "peak_inflow": np.array(rng.uniform(*settings["peak_inflow"]))}


def prepare(problem: BoundedNavierStokes, batch: Fields, settings: dict[str, Any]) -> Fields:
    y = problem.grid.mesh()[1].to(batch["cylinder"])
    poiseuille = batch["peak_inflow"][:, None, None] * (2 * y**2 - 4 * y**3 / 3)
    vx0, vy0 = problem.advance(poiseuille, batch, settings["start_up"])
    return {"vx0": vx0, "vy0": vy0, "cylinder": batch["cylinder"]}
