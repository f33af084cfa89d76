"""What the reaction-diffusion recipes share."""

from typing import Any

import numpy as np

from data_gen.random_fields import periodic_field
from pgd.pdes import Problem


def species_inputs(
    rng: np.random.Generator, problem: Problem, settings: dict[str, Any], patches: list[np.ndarray]
) -> dict[str, np.ndarray]:
    """For each species, a log-normal diffusivity and a noisy initial state that is raised on its patch."""
    inputs = {}
    for index, name in enumerate(problem.outputs):
        variation = periodic_field(rng, problem.grid.shape, unit_variance=True, **settings["spectrum"])
        inputs[f"D{name}"] = settings["diffusivity"][index] * np.exp(settings["variation"] * variation)
        state = np.where(patches[index], settings["patch"][index], settings["background"][index])
        inputs[f"{name}0"] = np.maximum(state + settings["noise"] * rng.standard_normal(state.shape), 0)
    return inputs
