"""What the network gets wrong about one case, judged by the training cases that are most like it.

The remainder is the same for every case and spreads over the whole domain. But the modes round off a peak just where
that peak is, and the nearest training cases show how.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from pgd.gaussian import Conditioned
from pgd.numerics import CaseNoise

if TYPE_CHECKING:
    from pgd.modal.model import ModalPrior

NEAREST = 20  # cases; on validation hot plates, 10 left the peaks' intervals narrower and 40 raised the error
CASES_PER_NEAREST = 20  # as in the families that were tried; in a smaller one, 20 cases would span most of it
AT_ONCE = 512  # particles, which bounds the memory


def with_nearby(modal: "ModalPrior", z: Tensor, misfit: Tensor, given: Conditioned, noise: CaseNoise | None) -> Tensor:
    """Particles `z (B, K)` as coefficients `z + D' a` of all the stored cases' modes, where `a ~ N(0, I)`.

    The rows of `D` lead from a particle to its `k` nearest cases, over `sqrt(k)`. With `G` the modes' readings, and `N`
    the covariance of the remainder and the noise that is `given`, the `misfit (B, M)` of `z` makes
    `a = (I + D G N^-1 G' D')^-1 (white + D G N^-1 misfit)`. Without `noise` that is its mean.
    """
    if not (count := min(NEAREST, len(modal.cases) // CASES_PER_NEAREST)):
        return z
    cases, seen = modal.cases.double(), modal.read(given.observation, modal.cases.shape[1])
    weighted = given.solve(seen)
    information, pulls = weighted @ seen.T, misfit @ weighted.T
    white = noise.normal(pulls.new_empty(1, count)) if noise else pulls.new_zeros(len(z), count)

    def moved(z: Tensor, pull: Tensor, white: Tensor) -> Tensor:
        nearest = torch.cdist(z, cases[:, : modal.count]).topk(count, largest=False).indices
        z = pad(z, (0, cases.shape[1] - modal.count))
        offsets = (cases[nearest] - z[:, None]) / count**0.5
        precision = torch.eye(count).to(z) + offsets @ information @ offsets.mT
        return z + (torch.linalg.solve(precision, white[..., None] + offsets @ pull[..., None]).mT @ offsets)[:, 0]

    return torch.cat(list(map(moved, *(part.split(AT_ONCE) for part in (z.double(), pulls, white))))).to(z)
