"""An observation operator of your own: means along lines, as in tomography.

python examples/line_means.py
"""

from typing import Any

import numpy as np
import torch

import pgd


class LineMeans(pgd.Operator):
    """Each reading is the mean along the line in x through its point."""

    def stencil(self, domain: pgd.Domain, readings: Any) -> pgd.Stencil:
        along = domain.positions()[:, 0].unique()
        points = torch.cartesian_prod(torch.tensor(readings.points[:, 1]), along).flip(1)
        nodes, weights = domain.stencil(points)
        return pgd.Stencil(nodes.reshape(len(readings), -1), weights.reshape(len(readings), -1) / len(along))


def main() -> pgd.Posterior:
    y = np.arange(7, 128, 16) / 127
    return pgd.recover("poisson", {"x": 0.5, "y": y, "a": 0.2 * np.sin(2 * np.pi * y)}, noise=0, operator=LineMeans())


if __name__ == "__main__":
    print("means along x:", main().mean["a"].mean(0)[7::16].round(3))
