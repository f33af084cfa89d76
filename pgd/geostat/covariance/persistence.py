"""How fast each term of an archive's covariance fades in time, from the readings of successive images."""

import torch
from torch import Tensor

from pgd.geostat.covariance.families import pairs, terms
from pgd.geostat.covariance.fitting import some_nodes
from pgd.geostat.covariance.tapered import TaperedCovariance
from pgd.numerics.randomness import generator
from pgd.observation import Observation

SETS, SET_SIZE, REACHES, ITERATIONS = 18, 32, (None, 600, 80), 12
"""Each set takes so many readings from every time: from anywhere, or from so many round one of them."""
LASTING = 0.8
"""No more than this share of a term carries over. Images have errors of their own, which are smooth and do not last."""


def fit_persistence(spatial: TaperedCovariance, steps: Tensor, anomalies: list[Observation]) -> Tensor:
    """`correlations (term, T, T)`, as `LASTING exp(-lag / duration)` with the most likely duration for each term.

    There are `anomalies` for each of the `steps (T,)`. Each reading counts as being at its nearest node.
    """
    lags, source = (steps[:, None] - steps).abs(), generator(0)
    logs = steps.new_zeros(spatial.weights.shape[1], 1, 1).requires_grad_()

    def correlations() -> Tensor:
        return LASTING * (-lags / logs.clamp(-4, 4).exp()).exp() + (1 - LASTING) * (lags == 0)

    positions = [nodes.gather(1, weights.argmax(1, True))[:, 0] for nodes, weights in map(spatial.stencils, anomalies)]
    time = torch.cat([torch.full_like(part, index) for index, part in enumerate(positions)])
    where, values = torch.cat(positions), torch.cat([part.values[0] for part in anomalies])
    variance = torch.cat([part.noise**2 for part in anomalies])
    places, sets = spatial.places(where), []
    for index in range(SETS if len(steps) > 1 else 0):
        centre = places[torch.randint(len(positions[0]), (), generator=source)]
        of_times = (torch.nonzero(time == one)[:, 0] for one in range(len(steps)))
        reach = REACHES[index % len(REACHES)]
        rows = torch.cat([some_nodes(of_time, places, SET_SIZE, reach, source, centre) for of_time in of_times])
        sites = spatial.sites(where[rows])
        white = (spatial.nugget(where[rows]) + variance[rows]).diag()
        sets.append((terms(pairs(sites, sites), spatial.weights, spatial.lengths), white, time[rows], values[rows]))

    def loss() -> Tensor:
        optimiser.zero_grad()
        total, current = logs.square().sum() / 2, correlations()
        for parts, white, times, anomaly in sets:
            root = torch.linalg.cholesky((parts * current[:, times][:, :, times]).sum(0) + white)
            squares = torch.linalg.solve_triangular(root, anomaly[:, None], upper=False).square().mean()
            # The set's own size is left free, so that a calm day does not pass for a lasting pattern.
            total = total + root.diagonal().log().sum() + len(root) / 2 * (squares + 1e-12).log()
        total.backward()
        return total

    optimiser = torch.optim.LBFGS([logs], max_iter=ITERATIONS, line_search_fn="strong_wolfe")
    with torch.enable_grad():
        optimiser.step(loss)
    return correlations().detach()
