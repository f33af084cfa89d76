"""Greedy choice of the sites that most lower the summed variance of the wanted values."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pgd.gaussian.inverses import Cholesky


@dataclass
class Belief:
    """Covariances in float64: `among (Q, Q)` the candidates' readings, noise included, `across (Q, W)` from them to the
    wanted values, and the `variance (W,)` of those.
    """

    among: Tensor
    across: Tensor
    variance: Tensor

    def variance_after(self, order: Tensor) -> Tensor:
        """`(1 + n, W)`: before any of these `n` candidates is read, and after each in turn."""
        gains = Cholesky(self.among[order][:, order]).whiten(self.across[order].T).T.square_().cumsum_(0)
        return torch.cat([self.variance[None], self.variance - gains]).clamp_(min=0)


def greedy(belief: Belief, count: int) -> Tensor:
    """Candidate `j` lowers the sum by `|across_j|^2 / among_jj`. Take the best, condition on it, and repeat."""
    across, left = belief.across.clone(), belief.among.diagonal().clone()
    updates, chosen = across.new_zeros(count, len(left)), torch.zeros(count, dtype=torch.long)
    for step in range(count):
        gains = across.norm(dim=1).square_() / left.clamp(min=1e-30)
        gains[chosen[:step]] = -1
        best = chosen[step] = gains.argmax()
        root = left[best].clamp(min=1e-30).sqrt()
        updates[step] = (belief.among[best] - updates[:step, best] @ updates[:step]) / root
        across.addr_(updates[step], across[best] / root, alpha=-1)
        left -= updates[step] ** 2
    return chosen
