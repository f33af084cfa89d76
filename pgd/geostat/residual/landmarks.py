"""Smooths the values of fields at a few scales, on any domain, by way of evenly spread landmarks."""

import torch
from torch import Tensor, nn

from pgd.data.patterns import far_apart
from pgd.domain import Domain

COUNTS = (192, 32, 5)  # the landmarks of each scale; every value has a weight for each
WIDTH = 0.55  # of their Gaussian weights, as a share of their spacing; wider is smoother


class Landmarks(nn.Module):
    """Among the `V` values where `varying (C, ...)` is true. The first few `chosen` serve the coarse scales."""

    chosen: Tensor
    places: Tensor

    def __init__(self, domain: Domain, varying: Tensor, chosen: Tensor | None = None) -> None:
        super().__init__()
        channel, node = varying.flatten(1).nonzero().T
        places = torch.cat(domain.places(), 1)[node].double()
        places = (places - places.mean(0)) / (places - places.mean(0)).norm(dim=1).max().clamp(min=1e-30)
        places = torch.cat([places, 10 * channel[:, None]], 1)  # far enough to keep the fields apart
        self.counts = [min(max(count, 2 * len(varying)), len(places)) for count in COUNTS]
        self.register_buffer("places", places, persistent=False)
        chosen = torch.tensor(far_apart(places.cpu().numpy(), self.counts[0])) if chosen is None else chosen
        self.register_buffer("chosen", chosen)
        self._weights: list[Tensor] = []

    @property
    def weights(self) -> list[Tensor]:
        """For each scale, `(V, landmarks)`, with rows that sum to one."""
        if not self._weights or self._weights[0].device != self.places.device:
            distances, self._weights = torch.cdist(self.places, self.places[self.chosen]).float(), []
            for count in self.counts:
                spacing = distances[self.chosen[:count], :count].kthvalue(min(2, count)).values.median()
                self._weights.append((-0.5 * (distances[:, :count] / (WIDTH * spacing + 1e-9)) ** 2).softmax(1))
                self._weights[-1][self._weights[-1] < 1e-6] = 0  # or products would be slow, subnormal numbers
        return self._weights

    @staticmethod
    def smoothed(x: Tensor, weights: list[Tensor]) -> Tensor:
        """`(B, n, F)` to `(B, n, scale x F)`, with the `weights` of those `n` values: to the landmarks and back."""
        columns = x.transpose(0, 1).flatten(1)
        scales = [shares @ (shares.T @ columns / (shares.sum(0)[:, None] + 1e-9)) for shares in weights]
        return torch.cat([scale.view(len(columns), len(x), -1) for scale in scales], 2).transpose(0, 1)
