"""The sampler's parts as earlier releases built them. `storage/moved.py` leads their old import paths here."""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from pgd.commands.sampler import Settings
from pgd.diffusion import SMC, Guidance
from pgd.diffusion.denoiser import Denoiser
from pgd.domain import Grid
from pgd.gaussian import Covariance, condition
from pgd.inference.batch import Batch
from pgd.inference.options import make_method
from pgd.inference.search.method import SensedFlow
from pgd.inference.smc import DIVERGED
from pgd.observation import Observation, Readings, observe

__all__ = ["SensedFlow", "SensorSystem", "Sensors", "make_guidance", "make_smc", "prepare"]


def Sensors(
    channel: Tensor, position: Tensor, noise: Tensor, shape: tuple[int, int, int], inside: Tensor | None = None
) -> Observation:
    """`position (M, 2)` is in node indices."""
    readings = Readings(*(part.cpu().numpy() for part in (channel, position, 0 * noise, noise)))
    inside = torch.ones(shape, dtype=torch.bool, device=position.device) if inside is None else inside
    return observe(readings, Grid(shape[1:], shape[1:], (True, True)), inside)


@dataclass
class SensorSystem:
    covariance: Covariance
    sensors: Observation
    nugget: float = 1e-5

    def solve(self, misfit: Tensor, sigma: float) -> Tensor:
        return condition(self.covariance, self.sensors, self.nugget, sigma).solve(misfit)


def make_smc(settings: Settings, batch: Batch) -> SMC:
    method: Any = make_method(settings)
    limit = DIVERGED * max(1.0, batch.values.abs().max().item())
    spiky = tuple(batch.fit.two_valued) if method.guidance.leaves_spikes else ()
    return SMC(method.proposal, method.weighting, method.resampler, limit, spiky)


def make_guidance(
    settings: Settings, batch: Batch, system: SensorSystem, levels: list[float], residual_scale: float
) -> Guidance:
    method: Any = make_method(settings)
    target = method.target(SimpleNamespace(residual_scale=residual_scale), batch)
    return method.guidance.towards(replace(target, covariance=system.covariance, levels=levels, jitter=system.nugget))


def prepare(settings: Settings, batch: Batch, case: int, denoiser: Denoiser) -> Any:
    """A window search's flow, search and stages."""
    method: Any = make_method(settings)
    return method.prepare(batch, case, denoiser)
