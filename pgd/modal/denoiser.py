"""An EDM denoiser on the coefficients of the leading modes."""

import torch
from torch import Tensor, nn

WIDTH = 128  # this and the depth are stored with a prior
LAYERS = 3


class ModalDenoiser(nn.Module):
    """`D(z, s) = m + v / (v + s^2) (z - m)` on coefficients `(B, K)`, whose `variance (K,)` is at most 1.

    That is the best denoiser of a Gaussian with the mean `m` and the variance `v`. A perceptron gives both for each
    mode, from all of `z`. It starts at `m = 0` and `v = variance`, which is the covariance's own denoiser.
    """

    variance: Tensor

    def __init__(self, variance: Tensor, width: int = WIDTH, layers: int = LAYERS) -> None:
        super().__init__()
        self.register_buffer("variance", variance.clone())
        self.first, self.head = nn.Linear(len(variance) + 1, width), nn.Linear(width, 2 * len(variance))
        self.hidden = nn.ModuleList(nn.Linear(width, width) for _ in range(layers - 1))
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, z: Tensor, sigma: Tensor | float) -> Tensor:
        s = torch.as_tensor(sigma).to(z).view(-1, 1).expand(len(z), 1)
        features = nn.functional.silu(self.first(torch.cat([z * (self.variance + s**2).rsqrt(), s.log() / 2], 1)))
        for layer in self.hidden:
            features = features + nn.functional.silu(layer(features))
        shift, log_ratio = self.head(features).chunk(2, 1)
        gain = (log_ratio + (self.variance / s**2).log()).sigmoid()
        return torch.lerp(shift * self.variance.sqrt(), z, gain)

    def loss(self, clean: Tensor, sigma: Tensor, noise: Tensor) -> Tensor:
        """Each case's squared error, as a share of what the Gaussian denoiser expects."""
        s = sigma[:, None]
        expected = self.variance * s**2 / (self.variance + s**2)
        return (self(clean + s * noise, sigma) - clean).square().sum(1) / expected.sum(1)
