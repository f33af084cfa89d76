"""The DDPM++ U-Net as EDM's snapshots lay it out, built from a plan of its layers, and its denoiser."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, scaled_dot_product_attention, silu

from pgd.diffusion.denoiser import Denoiser
from pgd.gaussian.fit import GaussianFit


def _norm(width: int) -> nn.GroupNorm:
    return nn.GroupNorm(min(32, width // 4), width, eps=1e-6)


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, embedding: int, resample: str, skip: bool, attention: bool) -> None:
        super().__init__()
        self.resample, self.attention = resample, attention
        self.norm0, self.conv0 = _norm(inputs), nn.Conv2d(inputs, outputs, 3, padding=1)
        self.affine = nn.Linear(embedding, outputs)
        self.norm1, self.conv1 = _norm(outputs), nn.Conv2d(outputs, outputs, 3, padding=1)
        self.skip = nn.Conv2d(inputs, outputs, 1) if skip else nn.Identity()
        if attention:
            self.norm2 = _norm(outputs)
            self.qkv, self.proj = nn.Conv2d(outputs, 3 * outputs, 1), nn.Conv2d(outputs, outputs, 1)

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        h = self.conv0(self._resampled(silu(self.norm0(x)))) + self.affine(embedding)[..., None, None]
        x = (self.conv1(silu(self.norm1(h))) + self.skip(self._resampled(x))) / math.sqrt(2)
        if not self.attention:
            return x
        # Query, key and value are interleaved in the channels.
        parts = self.qkv(self.norm2(x)).flatten(2).unflatten(1, (-1, 3)).permute(2, 0, 3, 1).contiguous()
        attended = scaled_dot_product_attention(*parts[:, :, None])[:, 0].mT.reshape(x.shape)
        return (x + self.proj(attended)) / math.sqrt(2)

    def _resampled(self, x: Tensor) -> Tensor:
        return avg_pool2d(x, 2) if self.resample == "down" else interpolate(x, scale_factor=2.0) if self.resample else x


class SongUNet(nn.Module):
    """`plan` has `channels`, `features`, `embedding` and `sigma_data`, and under `enc` and `dec` the arguments of each
    block by its name. The first entry of `enc` and the last two of `dec` are plain layers, and hold only a width.
    """

    def __init__(self, plan: dict[str, Any]) -> None:
        super().__init__()
        self.plan, embedding, channels = plan, plan["embedding"], plan["channels"]
        self.map_layer0, self.map_layer1 = nn.Linear(plan["features"], embedding), nn.Linear(embedding, embedding)

        def layer(name: str, own: Any) -> nn.Module:
            if isinstance(own, dict):
                return Block(embedding=embedding, **own)
            sizes = (own, channels) if name.endswith("aux_conv") else (channels, own)
            return _norm(own) if name.endswith("aux_norm") else nn.Conv2d(*sizes, 3, padding=1)

        self.enc, self.dec = (
            nn.ModuleDict({name: layer(name, own) for name, own in plan[side].items()}) for side in ("enc", "dec")
        )

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        half = self.plan["features"] // 2
        angles = sigma.log()[:, None] / 4 * 1e4 ** (-torch.arange(half, device=x.device) / (half - 1))
        embedding = silu(self.map_layer1(silu(self.map_layer0(torch.cat([angles.sin(), angles.cos()], 1).to(x)))))
        first, *blocks = self.enc.values()
        kept = [first(x)]
        for block in blocks:
            kept.append(block(kept[-1], embedding))
        h = kept[-1]
        *named, (_, norm), (_, last) = self.dec.items()
        for name, block in named:
            h = block(torch.cat([h, kept.pop()], 1) if "block" in name else h, embedding)
        return last(silu(norm(h)))


class SnapshotDenoiser(Denoiser):
    """EDM's `D(x, s) = d^2 x / (s^2 + d^2) + s d F(x / r, s) / r`, with `d = sigma_data` and `r^2 = s^2 + d^2`.

    It acts on fields as the network saw them: scaled, and less a constant. A sampler needs them centred, so the copy
    `for_sampling` moves their mean `centre` into the fit, and adds the network's own mean, `shift`, round each call.
    """

    halvable, has_network = False, True
    centre: Tensor
    shift: Tensor

    def __init__(self, fit: GaussianFit, plan: dict[str, Any], centre: Tensor, shift: Tensor) -> None:
        nn.Module.__init__(self)
        self.fit, self.plan, self.network, self.centred = fit, plan, SongUNet(plan), False
        self.register_buffer("centre", centre, persistent=False)
        self.register_buffer("shift", shift, persistent=False)

    def for_sampling(self) -> "SnapshotDenoiser":
        centred = copy.deepcopy(self)
        centred.fit.mean, centred.centred = self.fit.physical(self.centre), True
        return centred

    def forward(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        shift, spread = self.shift * self.centred, self.plan["sigma_data"]
        x = x + shift
        sigma = torch.as_tensor(sigma).to(x).view(-1)
        s = sigma.view(-1, 1, 1, 1)
        size = (s**2 + spread**2).sqrt()
        output = self.network((x / size).to(next(self.network.parameters()).dtype), sigma).to(x.dtype)
        return (spread / size) ** 2 * x + s * spread / size * output - shift
