"""A faint Gaussian vorticity, which the forcing drives for `spin_up` time units."""

import math
from typing import Any

import numpy as np
import torch
from scipy import fft

from pgd.errors import require
from pgd.pdes import Fields, Problem
from pgd.pdes.kolmogorov import Kolmogorov

LEG, LEAST_STEPS_PER_TIME = 0.5, 20
"""The flow starts slow, so each leg fits its step to the speed anew."""
KEPT_LEGS = 2


def draw(rng: np.random.Generator, problem: Problem, settings: dict[str, Any]) -> dict[str, np.ndarray]:
    """White noise whose coefficients are multiplied by `amplitude sqrt(2) n 27 (|k|^2 + 9)^-2`, with mean zero."""
    shape = problem.grid.shape
    squared = np.add.outer(*(fft.fftfreq(n, 1 / n) ** 2 for n in shape))
    gain = settings["amplitude"] * math.sqrt(2 * squared.size) * 27 * (squared + 9) ** -2.0 * (squared > 0)
    return {"w0": fft.ifft2(gain * fft.fft2(rng.standard_normal(shape))).real}


def prepare(problem: Kolmogorov, batch: Fields, settings: dict[str, Any]) -> Fields:
    """`history/w0` holds the states before the last legs, which cost nothing and teach the prior the recent past."""
    require(settings["spin_up"] >= 0, f"--recipe.spin_up must not be negative, and is {settings['spin_up']}.")
    states, legs = [batch["w0"]], math.ceil(settings["spin_up"] / LEG)
    for _ in range(legs):
        states.append(
            problem.integrate(states[-1], settings["spin_up"] / legs, LEAST_STEPS_PER_TIME, problem.courant[0])
        )
    history = {"history/w0": torch.stack(states[-1 - KEPT_LEGS : -1], 1)} if legs > KEPT_LEGS else {}
    return {"w0": states[-1], **history}
