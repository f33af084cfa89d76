"""The compact U-Net: three levels behind a pixel unshuffle, with a learned position map."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad, silu

from pgd.diffusion.networks.layers import Conv, NoiseEmbedding, halve, resize_like
from pgd.pdes import Grid

EMBEDDING = 64  # the width of the noise level's embedding; stored weights fix it


class Block(nn.Module):
    """No normalisation: on a CPU it costs as much as the convolutions, and a net this shallow trains without."""

    def __init__(self, width: int, periodic: tuple[bool, bool]) -> None:
        super().__init__()
        self.first, self.second = Conv(width, width, periodic), Conv(width, width, periodic, zero=True)
        self.modulation = nn.Linear(EMBEDDING, 2 * width)

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        scale, shift = self.modulation(embedding)[..., None, None].chunk(2, 1)
        return x + self.second(silu(self.first(silu(x)) * (1 + scale) + shift))


class CompactUNet(nn.Module):
    def __init__(self, inputs: int, outputs: int, grid: Grid, widths: Sequence[int] = (64, 96, 128)) -> None:
        super().__init__()
        self.patch = 4 if min(grid.shape) > 64 else 2 if min(grid.shape) > 16 else 1
        self.embedding = NoiseEmbedding(32, EMBEDDING)
        self.stem = nn.Conv2d(inputs * self.patch**2, widths[0], 1)
        self.position = nn.Parameter(torch.zeros(1, widths[0], *(min(32, -(-n // self.patch)) for n in grid.shape)))
        self.encoder = nn.ModuleList(Block(width, grid.periodic) for width in widths)
        self.middle = Block(widths[-1], grid.periodic)
        self.decoder = nn.ModuleList(Block(width, grid.periodic) for width in widths)
        self.widen = nn.ModuleList(nn.Conv2d(a, b, 1) for a, b in zip(widths, widths[1:], strict=False))
        self.narrow = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in zip(widths, widths[1:], strict=False))
        self.head = nn.Conv2d(widths[0], outputs * self.patch**2, 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        """`x (B, inputs, X, Y)` and `sigma (B,)` or `(1,)` to `(B, outputs, X, Y)`."""
        nx, ny = x.shape[-2:]
        embedding = self.embedding(sigma)
        if nx % self.patch or ny % self.patch:
            x = pad(x, (0, -ny % self.patch, 0, -nx % self.patch))
        h = self.stem(_to_patches(x, self.patch))
        position: Tensor = self.position
        if position.shape[-2:] != h.shape[-2:]:
            position = interpolate(position, h.shape[-2:], mode="bilinear")
        h, skips = h + position.to(h.dtype), []
        for level, block in enumerate(self.encoder):
            h = block(self.widen[level - 1](halve(h)) if level else h, embedding)
            skips.append(h)
        h = self.decoder[-1](self.middle(h, embedding), embedding)
        for level in reversed(range(len(self.narrow))):
            h = self.decoder[level](skips[level] + resize_like(self.narrow[level](h), skips[level]), embedding)
        return _from_patches(self.head(h), self.patch)[..., :nx, :ny]


def _to_patches(x: Tensor, patch: int) -> Tensor:
    """`pixel_unshuffle` straight into channels-last, in one copy."""
    x = x.unflatten(3, (-1, patch)).unflatten(2, (-1, patch))
    return x.permute(0, 2, 4, 1, 3, 5).flatten(3).permute(0, 3, 1, 2)


def _from_patches(x: Tensor, patch: int) -> Tensor:
    x = x.unflatten(1, (-1, patch, patch)).permute(0, 1, 4, 2, 5, 3)
    return x.flatten(4).flatten(2, 3)
