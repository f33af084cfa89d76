"""A DDPM++ U-Net, after Song et al., "Score-Based Generative Modeling through Stochastic Differential Equations"."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention, silu

from pgd.diffusion.networks.layers import Conv, NoiseEmbedding, halve, resize_like
from pgd.pdes import Grid


def _norm(width: int) -> nn.GroupNorm:
    return nn.GroupNorm(math.gcd(32, max(1, width // 4), width), width, eps=1e-6)


class Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int, embedding: int, periodic: tuple[bool, bool], dropout: float) -> None:
        super().__init__()
        self.enter = nn.Sequential(_norm(inputs), nn.SiLU(), Conv(inputs, outputs, periodic))
        self.shift = nn.Linear(embedding, outputs)
        self.leave = nn.Sequential(
            _norm(outputs), nn.SiLU(), nn.Dropout(dropout), Conv(outputs, outputs, periodic, zero=True)
        )
        self.skip = nn.Identity() if inputs == outputs else nn.Conv2d(inputs, outputs, 1)

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        return (self.skip(x) + self.leave(self.enter(x) + self.shift(embedding)[..., None, None])) / math.sqrt(2)


class Attention(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm, self.project, self.mix = _norm(width), nn.Linear(width, 3 * width), nn.Linear(width, width)

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.project(self.norm(x).flatten(2).mT)[:, None].chunk(3, -1)
        attended = self.mix(scaled_dot_product_attention(query, key, value)[:, 0])
        return (x + attended.mT.reshape(x.shape)) / math.sqrt(2)


class DDPMUNet(nn.Module):
    """The defaults are the paper's size. Residual blocks also do the resampling; attention acts at the bottom."""

    def __init__(
        self, inputs: int, outputs: int, grid: Grid, widths: Sequence[int] = (256, 256, 256), blocks: int = 4
    ) -> None:
        super().__init__()

        def residual(before: int, after: int) -> Residual:
            return Residual(before, after, 2 * widths[0], grid.periodic, dropout=0.1)

        self.blocks = blocks
        self.embedding = NoiseEmbedding(128, 2 * widths[0])
        self.stem = Conv(inputs, widths[0], grid.periodic)
        self.encoder, self.decoder = nn.ModuleList(), nn.ModuleList()
        skips = [widths[0]]
        for level, width in enumerate(widths):
            for after in [skips[-1]] * (level > 0) + [width] * blocks:
                self.encoder.append(residual(skips[-1], after))
                skips.append(after)
        current = widths[-1]
        self.before, self.attention = residual(current, current), Attention(current)
        self.after = residual(current, current)
        self.upsample = nn.ModuleList(residual(width, width) for width in widths[:0:-1])
        for width in reversed(widths):
            for _ in range(blocks + 1):
                self.decoder.append(residual(current + skips.pop(), width))
                current = width
        self.norm, self.head = _norm(current), Conv(current, outputs, grid.periodic, zero=True)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        """`x (B, inputs, X, Y)` and `sigma (B,)` or `(1,)` to `(B, outputs, X, Y)`."""
        embedding, per_level = self.embedding(sigma), self.blocks + 1
        skips = [self.stem(x)]
        for number, block in enumerate(self.encoder, 1):
            skips.append(block(skips[-1] if number % per_level else halve(skips[-1]), embedding))
        h = self.after(self.attention(self.before(skips[-1], embedding)), embedding)
        for number, block in enumerate(self.decoder):
            if number and number % per_level == 0:
                h = self.upsample[number // per_level - 1](resize_like(h, skips[-1]), embedding)
            h = block(torch.cat([h, skips.pop()], 1), embedding)
        return self.head(silu(self.norm(h)))
