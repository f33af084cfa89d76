"""Noise levels."""

import math

import torch


def noise_levels(steps: int, top: float, bottom: float, spacing: str = "log") -> list[float]:
    """`steps` levels from `top` to `bottom`, then zero: even in `log s`, or in `s^(1/7)` as in EDM."""
    if spacing == "log":
        levels = torch.linspace(math.log(top), math.log(bottom), steps, dtype=torch.float64).exp()
    else:
        levels = torch.linspace(top ** (1 / 7), bottom ** (1 / 7), steps, dtype=torch.float64) ** 7
    return [*levels.tolist(), 0.0]
