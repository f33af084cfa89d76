"""A network of your own. pgd wraps it in its preconditioning, so it only has to correct a linear denoiser.

export PYTHONPATH=examples
python -m pgd.train --data data/darcy_train.h5 --model.network network.Dilated --minutes 1 --out runs/dilated
python -m pgd.predict --data data/darcy_test.h5 --prior runs/dilated --network network.Dilated --cases 2
"""

import torch
from torch import Tensor, nn

import pgd


class Dilated(nn.Module):
    """Convolutions of growing reach, with the noise level as one more channel."""

    def __init__(self, inputs: int, outputs: int, grid: pgd.Grid, widths: tuple[int, ...] = (32, 32, 32)) -> None:
        super().__init__()
        self.layers, before = nn.Sequential(), inputs + 1
        for depth, width in enumerate(widths):
            self.layers.extend([nn.Conv2d(before, width, 3, padding="same", dilation=2**depth), nn.SiLU()])
            before = width
        self.head = nn.Conv2d(before, outputs, 1, bias=False)
        nn.init.zeros_(self.head.weight)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        """`x (B, inputs, X, Y)` and `sigma (B,)` to `(B, outputs, X, Y)`."""
        level = (sigma.log() / 4).to(x).view(-1, 1, 1, 1).expand_as(x[:, :1])
        return self.head(self.layers(torch.cat([x, level], 1)))
