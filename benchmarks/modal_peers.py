"""What a specialist would try on parametric simulations: gappy POD, kriging, and a mixture of local Gaussians.

Each takes the training `cases (N, V)`, the positions `read (M,)` of the sensors among the values, their `values (B, M)`
and their `noise (M,)`. It yields the estimates `(B, V)` for each of its settings, and the benchmark keeps the best.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

Estimates = Iterator[Tensor]


def gappy_pod(cases: Tensor, read: Tensor, values: Tensor, noise: Tensor) -> Estimates:
    """Least squares on the first modes (Everson and Sirovich, 1995). The setting is their number."""
    mean = cases.mean(0)
    modes = torch.linalg.svd(cases - mean, full_matrices=False).Vh
    for count in range(1, min(len(read), len(modes)) + 1):
        yield mean + ((values - mean[read]) / noise) @ torch.linalg.pinv(modes[:count, read] / noise) @ modes[:count]


def kriging(cases: Tensor, read: Tensor, values: Tensor, noise: Tensor, places: Tensor | None = None) -> Estimates:
    """The sample covariance. The settings are a nugget and, given the values' `places (V, D)`, a Gaussian taper."""
    mean = cases.mean(0)
    columns = (cases - mean)[:, read].T @ (cases - mean) / (len(cases) - 1)
    tapers = [torch.ones(())]
    if places is not None:
        distance = torch.cdist(places[read], places)
        tapers += [(-0.5 * (distance / (share * distance.max())) ** 2).exp() for share in (0.05, 0.1, 0.2, 0.4, 0.8)]
    for taper in tapers:
        matrix = (taper * columns)[:, read]
        for nugget in (0, 1e-3, 1e-2, 0.1):
            system = matrix + (noise**2 + nugget * matrix.diagonal().mean()).diag()
            yield mean + torch.linalg.solve(system, (values - mean[read]).T).T @ (taper * columns)


def local_mixture(cases: Tensor, read: Tensor, values: Tensor, noise: Tensor) -> Estimates:
    """A Gaussian about each case, weighted by the readings' likelihood.

    The settings are the number of nearest cases that give its covariance, a factor on that, and a share of the
    covariance of all cases.
    """
    count, centred = len(cases), cases - cases.mean(0)
    nearest, seen = torch.cdist(centred, centred).argsort(1)[:, 1:], centred[:, read]
    misfit = values.T - cases[:, read, None]
    for neighbours in (5, 10, 20):
        near = nearest[:, :neighbours]
        steps = seen[near] - seen[:, None]
        for factor in (0.25, 0.5, 1.0, 2.0):
            for share in (0, 1e-4, 1e-3, 1e-2):
                local, overall = factor / neighbours, share / count
                root = torch.linalg.cholesky(local * steps.mT @ steps + overall * seen.T @ seen + (noise**2).diag())
                solved = torch.cholesky_solve(misfit, root)
                log_density = -0.5 * (misfit * solved).sum(1) - root.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
                weights = log_density.softmax(0)
                # The estimate is a sum of the training cases, so only their shares are formed.
                along = local * (steps @ solved) * weights[:, None]
                shares = (weights - along.sum(1)).index_add(0, near.flatten(), along.flatten(0, 1))
                shares += overall * seen @ (solved * weights[:, None]).sum(0)
                yield cases.mean(0) + shares.T @ centred
