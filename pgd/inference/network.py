"""How a method runs the prior's network."""

from dataclasses import dataclass

import torch

from pgd.diffusion import Denoise
from pgd.diffusion.denoiser import Denoiser
from pgd.inference.prior import Prior
from pgd.numerics import fast_bfloat16


@dataclass
class Network:
    """It is called `above` that noise level alone, on `chunk` particles at once. Below, the Gaussian part serves."""

    above: float = 0.0
    precision: str = "auto"
    chunk: int = 16

    def denoise(self, denoiser: Denoiser) -> Denoise:
        native = fast_bfloat16(denoiser.fit.mean.device) and denoiser.learner.halvable
        half = self.precision == "bfloat16" or (self.precision == "auto" and native)
        denoiser.learner.network.to(torch.bfloat16 if half else torch.float32)
        return lambda x, sigma: denoiser(x, sigma) if sigma > self.above else denoiser.linear(x, sigma)

    def memory(self, prior: Prior, particles: int) -> float:
        return min(self.chunk, particles) * prior.architecture.bytes_per_case(prior.grid, len(prior.fields))
