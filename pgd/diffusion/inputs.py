"""A prior of the inputs alone. The solver, not the network, ties the outputs to them."""

import torch
from torch import Tensor, nn

from pgd.commands.model import Architecture
from pgd.diffusion.denoiser import Denoiser
from pgd.gaussian.fit import GaussianFit
from pgd.gaussian.spectral import posterior_variance
from pgd.pdes import Grid


class ColouredDenoiser(Denoiser):
    """`D = W + sqrt(C) F`, with `C` the covariance of `W`'s error: the network's target is white in every mode."""

    def correction(self, output: Tensor, sigma: Tensor) -> Tensor:
        remaining = posterior_variance(sigma[:, None])
        with torch.autocast(output.device.type, enabled=False):
            return self.fit.covariance.filter(output, lambda variance: remaining(variance).sqrt()) * self.fit.varying


class InputsDenoiser(Denoiser):
    """`learner` denoises the inputs under a fit of its own, which shares the scale of the `fit` of all fields.

    As a denoiser of all fields, it gives the outputs the Gaussian part.
    """

    has_network = True

    def __init__(
        self,
        fit: GaussianFit,
        inputs_fit: GaussianFit,
        grid: Grid,
        architecture: Architecture,
        network: nn.Module | None = None,
    ) -> None:
        nn.Module.__init__(self)
        self.fit, self.inner = fit, ColouredDenoiser(inputs_fit, grid, architecture, network)

    @property
    def learner(self) -> Denoiser:
        return self.inner

    def forward(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        fit = self.inner.fit
        inputs = len(fit.scale)
        offset = fit.normalise(self.fit.mean[:inputs])
        return torch.cat([self.inner(x[:, :inputs] + offset, sigma) - offset, self.linear(x, sigma)[:, inputs:]], 1)


def on_scale(fit: GaussianFit, scale: Tensor) -> GaussianFit:
    """The same Gaussian, for fields that are divided by `scale (C,)`."""
    return GaussianFit(fit.covariance.scaled(fit.scale / scale), fit.mean, scale, fit.levels, fit.varying, fit.inside)
