"""The detail that the leading modes miss in one case, judged by the training cases that are most like it.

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

# The first two were chosen on validation cases of hot plates and of flow over a step.
NEAREST = 20  # cases
LEEWAY = 5.0  # times the detail's variance, by which the leading modes may move; far more gives impossible peaks
MOST_NEAREST = 0.05  # the largest share of the training cases that count as near
AT_ONCE = 512  # particles, which bounds the memory


def with_detail(modal: "ModalPrior", z: Tensor, values: Tensor, given: Conditioned, source: CaseNoise | None) -> Tensor:
    """Particles `z (B, K)`, as coefficients `z + D' a` of the leading modes and any further ones, `(B, K or more)`.

    The rows of `D` lead from a particle to its `k` nearest cases, over `sqrt(k)`. Along the leading modes they are
    shortened, to nothing where there is no detail. Before the readings `a = w`, a standard normal draw from the
    `source`, or zero without one. With `G` the modes' readings, and `N` the covariance of the remainder and the noise
    that is `given`, the `values (B or 1, M)` make `a = (I + D G N^-1 G' D')^-1 (w + D G N^-1 (values - G' z))`.
    """
    if not (count := min(NEAREST, int(MOST_NEAREST * len(modal.cases)))):
        return z
    cases, seen = modal.cases.double(), modal.read(given.observation, modal.cases.shape[1])
    weighted, misfit = given.solve(seen), values - z.double() @ seen[: modal.count]
    information, pulls = weighted @ seen.T, misfit @ weighted.T
    white = source.normal(pulls.new_empty(1, count)) if source else pulls.new_zeros(len(z), count)

    def moved(z: Tensor, pull: Tensor, white: Tensor) -> Tensor:
        nearest = cases[torch.cdist(z, cases[:, : modal.count]).topk(count, largest=False).indices]
        leading, detail = nearest[..., : modal.count] - z[:, None], nearest[..., modal.count :]
        share = LEEWAY * detail.square().sum((1, 2)) / leading.square().sum((1, 2)).clamp(min=1e-30)
        offsets = torch.cat([leading * share.clamp(max=1).sqrt()[:, None, None], detail], 2) / count**0.5
        precision = torch.eye(count).to(z) + offsets @ information @ offsets.mT
        amounts = torch.linalg.solve(precision, white[..., None] + offsets @ pull[..., None])
        return pad(z, (0, detail.shape[2])) + (amounts.mT @ offsets)[:, 0]

    return torch.cat(list(map(moved, *(part.split(AT_ONCE) for part in (z.double(), pulls, white))))).to(z)
