"""The EDM denoiser, preconditioned with the data's covariance."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import hardtanh

from pgd.commands.model import Architecture
from pgd.diffusion.networks.making import BUILT_IN, Unnamed, make_network
from pgd.domain import Domain
from pgd.errors import PgdError, require
from pgd.gaussian.fit import GaussianFit
from pgd.gaussian.spectral import posterior_variance
from pgd.hooks import name_of

OUTPUT_LIMIT = 50.0
"""The network's target has unit RMS. The limit keeps readings far outside the prior from running away."""


class Denoiser(nn.Module):
    """`D(x, s) = W + c_out(s) F(W, (x - W) / s, s)` on normalised fields `(B, C, X, Y)`.

    `W = T' (lam / (lam + s^2)) T x` is the best linear denoiser and `c_out` its RMS error in each channel.
    Plain EDM takes `lam = 1`. For a two-valued channel, `F` gives instead the log odds of the upper value
    from all but the node's own noisy value, whose evidence is added in closed form.
    With no network, `D = W` on any domain.
    """

    halvable = True
    """Whether bfloat16 is accurate enough for the network, which here only corrects `W`."""

    def __init__(self, fit: GaussianFit, grid: Domain, architecture: Architecture, network: nn.Module | None = None):
        super().__init__()
        self.fit, self.plain = fit, architecture.preconditioning == "edm"
        self.sizes = len(fit.scale) * (1 if self.plain else 2), len(fit.scale), grid, architecture.widths
        self.has_network = architecture.network != "none"
        if network is None:
            network = make_network(architecture.network, *self.sizes) if self.has_network else nn.Identity()
        self.network = network
        if architecture.network in BUILT_IN:
            self.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        else:
            self.halvable = False

    def use_network(self, given: Any) -> None:
        """A user's network takes the stored weights if the prior was trained with one, and else keeps its own."""
        require(self.has_network, "This prior was trained without a network of the fields, so it takes no other.")
        stored, self.network, self.halvable = self.network, make_network(given, *self.sizes), False
        if not isinstance(stored, Unnamed):
            require(isinstance(given, nn.Module), f"The prior has no weights for {name_of(given)}. Train one with it.")
            return
        try:
            self.network.load_state_dict(stored.weights)
        except RuntimeError as error:
            raise PgdError(f"The prior's weights are for {stored.name}, and do not fit {name_of(given)}.") from error

    @property
    def learner(self) -> "Denoiser":
        """The part that holds the network, and that training fits."""
        return self

    def for_sampling(self) -> "Denoiser":
        """A copy, on fields that are centred on their mean."""
        return copy.deepcopy(self)

    def linear(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        """`W`, the Gaussian part alone."""
        noise = torch.as_tensor(sigma).to(x, non_blocking=True).view(-1, 1) ** 2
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
        if not self.has_network:
            return self.linear(x, sigma)
        sigma = torch.as_tensor(sigma).to(x, non_blocking=True).view(-1)
        s, dtype = sigma.view(-1, 1, 1, 1), next(self.network.parameters(), x).dtype
        if self.plain:
            skip, features = x / (1 + s**2), (x * (1 + s**2).rsqrt()).to(dtype)
        else:
            skip = self.linear(x, sigma)
            features = torch.cat([skip.to(dtype), ((x - skip) / s).to(dtype)], 1)
        output = self.network(features, sigma if self.halvable else sigma.expand(len(x)))
        output = hardtanh(output, -OUTPUT_LIMIT, OUTPUT_LIMIT).to(x.dtype)  # a clamp, with a quicker backward pass
        denoised = skip + self.correction(output, sigma)
        if self.plain:
            return denoised
        for channel, levels in self.fit.two_valued.items():
            low, high = ((level - self.fit.mean[channel]) / self.fit.scale[channel] for level in levels)
            middle, gap = (low + high) / 2, high - low
            evidence = (x[:, channel] - middle) * (gap / s[:, 0] ** 2)
            log_odds = evidence + 4 * output[:, channel] + (skip[:, channel] - middle) * (4 / gap)
            denoised[:, channel] = (
                torch.addcmul(low, gap, log_odds.clamp(-20, 20).sigmoid()) * self.fit.varying[channel]
            )
        return denoised

    def loss(self, clean: Tensor, sigma: Tensor, noise: Tensor, gaussian: bool = False) -> Tensor:
        """Each case's `mean((D(clean + s noise, s) - clean)^2 / c_out^2)`. The `gaussian` part alone scores about 1."""
        error = (self.linear if gaussian else self)(torch.addcmul(clean, sigma.view(-1, 1, 1, 1), noise), sigma) - clean
        error = error * self.fit.inside if self.fit.masked else error
        expected = self.output_scale(sigma).square().clamp(min=1e-12)
        return (error.square().mean((2, 3), keepdim=True) / expected).mean((1, 2, 3))
