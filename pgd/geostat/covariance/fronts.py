"""Detail that a case has and its archive lacks, such as the edge of ice that has never melted so far.

A covariance that is too smooth there overshoots between dense readings, and is sure of it. The readings show where:
they predict one another far worse than they should. There the case gets a further term of short range.
"""

import math

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from pgd.gaussian import Conditioned
from pgd.gaussian.kernel import Kernel
from pgd.numerics import CaseNoise

DENSE = 1000  # readings; with fewer, each neighbourhood is too large a part of the domain to place a front
# The next two did better on validation months of sea temperature than 8 readings, or a range of 3.
NEAREST = 16  # readings that judge a node
RANGE = 2.0  # of the term, in usual distances from a reading to the next
ROUGHER = 3.0  # times the expected square of their errors, which chance reaches about once in a thousand
LEAST_SHARE = 0.01  # of the nodes; fewer may be that chance, and do not pay for a second solve
WAVES = 32  # in a draw of the term, which make it nearly Gaussian
DIRECTLY = "donot_use_mm_for_euclid_dist"  # by products, the distances of far-off places lose their digits


class WithFronts(Kernel):
    """`base + a a' M` within each field, with the `amplitude a (V,)` and a Matern-3/2 correlation of this `length`."""

    def __init__(self, base: Kernel, amplitude: Tensor, length: float) -> None:
        self.base, self.amplitude, self.length = base, amplitude, length
        self.shape, self.values = base.shape, base.values

    def entries(self, rows: Tensor, columns: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        block = self.base.entries(rows, columns, dtype)
        down, over = (self.amplitude[which].nonzero()[:, 0] for which in (rows, columns))
        one, other = rows[down], columns[over]
        correlation = _matern(torch.cdist(_apart(self, one), _apart(self, other), 2, DIRECTLY) / self.length)
        block[down[:, None], over] += (self.amplitude[one, None] * self.amplitude[other] * correlation).to(dtype)
        return block

    def places(self, which: Tensor) -> Tensor:
        return self.base.places(which)

    def diagonal(self) -> Tensor:
        return self.base.diagonal() + self.as_fields(self.amplitude[None].float() ** 2)[0]

    def channel_variance(self) -> Tensor:
        return self.base.channel_variance()

    def draws(self, noise: CaseNoise) -> Tensor:
        return self.base.draws(noise) + self.detail(noise)

    def detail(self, noise: CaseNoise) -> Tensor:
        """Draws of the term alone: sums of waves, whose frequencies follow Student's t with three degrees."""
        which = self.amplitude.nonzero()[:, 0]
        places = _apart(self, which) / self.length
        normals = noise.normal(places.new_empty(1, WAVES, places.shape[1] + 5))
        rows = places.new_zeros(len(normals), len(self.values))
        for row, normal in zip(rows, normals, strict=True):
            angles = places @ (normal[:, 5:] / normal[:, 2:5].square().mean(1, keepdim=True).sqrt()).T
            row[which] = angles.cos() @ normal[:, 0] + angles.sin() @ normal[:, 1]
        return self.as_fields((rows * self.amplitude / math.sqrt(WAVES)).float())


def find_fronts(posterior: Conditioned, anomalies: Tensor, factors: list[float]) -> list[WithFronts | None]:
    """For each case's `anomalies (case, M)` and variance factor, its own covariance, or None if it needs none.

    The term explains the excess of the squared leave-one-out errors round a node. The next reading tells all but
    `1 - M^2` of its variance, so that is `a^2 = excess / (1 - M^2)`.
    """
    base, observation = posterior.prior, posterior.observation
    if len(observation) < DENSE or not isinstance(base, Kernel):
        return [None] * len(anomalies)
    positions, weights = base.stencils(observation)
    read = _apart(base, positions.gather(1, weights.abs().argmax(1, keepdim=True))[:, 0]).cpu().numpy()
    tree = KDTree(read)
    length = RANGE * max(1.0, float(np.median(tree.query(read, 2)[0][:, 1])))
    distances, near = map(torch.from_numpy, tree.query(_apart(base, base.positions).cpu().numpy(), NEAREST))
    near, reached = near.to(anomalies.device), (distances[:, 0] < RANGE * length).to(anomalies.device)
    errors, variances = posterior.leave_one_out(anomalies)
    left, found = 1 - _matern(torch.tensor(1 / RANGE)).item() ** 2, list[WithFronts | None]()
    for squares in errors**2 / errors.new_tensor(factors)[:, None]:
        rough = reached & ((squares / variances)[near].mean(1) > ROUGHER)
        amplitude = (rough * (squares - variances)[near].mean(1).clamp(min=0) / left).sqrt()
        found.append(WithFronts(base, amplitude, length) if rough.sum() > LEAST_SHARE * reached.sum() else None)
    return found


def _apart(kernel: Kernel, which: Tensor) -> Tensor:
    """The places of some values, and a last coordinate that puts the fields far apart."""
    channel = kernel.values[which, None] // math.prod(kernel.shape[1:])
    return torch.cat([kernel.places(which).double(), 1e6 * channel.double()], 1)


def _matern(distance: Tensor) -> Tensor:
    scaled = (math.sqrt(3) * distance).clamp(max=50)
    return (1 + scaled) * (-scaled).exp()
