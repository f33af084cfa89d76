"""The EDM denoiser, preconditioned with the data's covariance."""

import copy

import torch
from torch import Tensor, nn

from pgd.commands.model import Architecture
from pgd.gaussian.spectral import posterior_variance
from pgd.pdes import Grid
from pgd.prior.compact import CompactUNet
from pgd.prior.ddpm import DDPMUNet
from pgd.prior.gaussian import GaussianFit

OUTPUT_LIMIT = 50.0
"""The network's target has unit RMS. The limit keeps readings far outside the prior from running away."""


class Denoiser(nn.Module):
    """`D(x, s) = W + c_out(s) F(W, (x - W) / s, s)` on normalised fields `(B, C, X, Y)`.

    `W = T' (lam / (lam + s^2)) T x` is the best linear denoiser and `c_out` its RMS error in each channel.
    Plain EDM takes `lam = 1`. For a two-valued channel, `F` gives instead the log odds of the upper value
    from all but the node's own noisy value, whose evidence is added in closed form.
    """

    halvable = True
    """Whether bfloat16 is accurate enough for the network, which here only corrects `W`."""

    def __init__(self, fit: GaussianFit, grid: Grid, architecture: Architecture) -> None:
        super().__init__()
        self.fit, self.plain = fit, architecture.preconditioning == "edm"
        channels = len(fit.scale)
        network = {"compact": CompactUNet, "ddpm++": DDPMUNet}[architecture.network]
        options = {"widths": architecture.widths} if architecture.widths else {}
        self.network: nn.Module = network(channels * (1 if self.plain else 2), channels, grid, **options)
        self.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @property
    def learner(self) -> "Denoiser":
        """The part that holds the network, and that training fits."""
        return self

    def for_sampling(self) -> "Denoiser":
        """A copy, on fields that are centred on their mean."""
        return copy.deepcopy(self)

    def linear(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        """`W`, the Gaussian part alone."""
        noise = torch.as_tensor(sigma).to(x).view(-1, 1) ** 2
        with torch.autocast(x.device.type, enabled=False):
            return self.fit.covariance.filter(x, lambda variance: variance / (variance + noise))

    def output_scale(self, sigma: Tensor) -> Tensor:
        """`c_out`, shaped `(B, C, 1, 1)` or `(B, 1, 1, 1)`."""
        if self.plain:
            return (sigma * (1 + sigma**2).rsqrt()).view(-1, 1, 1, 1)
        with torch.autocast(sigma.device.type, enabled=False):
            return self.fit.covariance.mean_variance(posterior_variance(sigma[:, None])).sqrt()[..., None, None]

    def correction(self, output: Tensor, sigma: Tensor) -> Tensor:
        return self.output_scale(sigma) * self.fit.varying * output

    def forward(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        sigma = torch.as_tensor(sigma).to(x).view(-1)
        s, dtype = sigma.view(-1, 1, 1, 1), next(self.network.parameters()).dtype
        if self.plain:
            skip, features = x / (1 + s**2), (x * (1 + s**2).rsqrt()).to(dtype)
        else:
            skip = self.linear(x, sigma)
            features = torch.cat([skip.to(dtype), ((x - skip) / s).to(dtype)], 1)
        output = self.network(features, sigma).clamp(-OUTPUT_LIMIT, OUTPUT_LIMIT).to(x.dtype)
        denoised = skip + self.correction(output, sigma)
        for channel, levels in () if self.plain else self.fit.two_valued.items():
            low, high = ((level - self.fit.mean[channel]) / self.fit.scale[channel] for level in levels)
            middle, gap = (low + high) / 2, high - low
            evidence = (x[:, channel] - middle) * (gap / s[:, 0] ** 2)
            log_odds = evidence + 4 * output[:, channel] + (skip[:, channel] - middle) * (4 / gap)
            denoised[:, channel] = (
                torch.addcmul(low, gap, log_odds.clamp(-20, 20).sigmoid()) * self.fit.varying[channel]
            )
        return denoised

    def loss(self, clean: Tensor, sigma: Tensor, noise: Tensor) -> Tensor:
        """`mean((D(clean + s noise, s) - clean)^2 / c_out^2)` for each case. The Gaussian part alone scores about 1."""
        error = self(torch.addcmul(clean, sigma.view(-1, 1, 1, 1), noise), sigma) - clean
        error = error * self.fit.inside if self.fit.masked else error
        expected = self.output_scale(sigma).square().clamp(min=1e-12)
        return (error.square().mean((2, 3), keepdim=True) / expected).mean((1, 2, 3))
