"""How fast each term of an archive's covariance fades in time, from the readings of successive images."""

import torch
from torch import Tensor

from pgd.geostat.covariance.families import pairs, terms
from pgd.geostat.covariance.fitting import some_nodes
from pgd.geostat.covariance.likelihood import fit_positive
from pgd.geostat.covariance.tapered import TaperedCovariance
from pgd.numerics import generator
from pgd.observation import Observation

SETS = 18  # of readings whose joint likelihood is taken; they are fitted anew for each image, so they are few
SET_SIZE = 32  # the readings that a set takes from every time
REACHES = (None, 600, 80)  # a set comes from anywhere, or from this many readings round one of them
LASTING = 0.8  # the most of a term that carries over: images have errors of their own, which are smooth and do not last


def fit_persistence(spatial: TaperedCovariance, steps: Tensor, anomalies: list[Observation]) -> Tensor:
    """`correlations (term, T, T)`, as `LASTING exp(-lag / duration)` with the most likely duration for each term.

    There are `anomalies` for each of the `steps (T,)`. Each reading counts as being at its nearest node.
    """
    lags, source = (steps[:, None] - steps).abs(), generator(0)
    log_starts = steps.new_zeros(spatial.weights.shape[1], 1, 1)
    if len(steps) == 1:
        return log_starts.exp()

    def correlations(durations: Tensor) -> Tensor:
        return LASTING * (-lags / durations).exp() + (1 - LASTING) * (lags == 0)

    positions = [nodes.gather(1, weights.argmax(1, True))[:, 0] for nodes, weights in map(spatial.stencils, anomalies)]
    time = torch.cat([torch.full_like(part, index) for index, part in enumerate(positions)])
    where, values = torch.cat(positions), torch.cat([part.values[0] for part in anomalies])
    variance = torch.cat([part.noise**2 for part in anomalies])
    places, sets = spatial.places(where), []
    for index in range(SETS):
        centre = places[torch.randint(len(positions[0]), (), generator=source)]
        of_times = (torch.nonzero(time == one)[:, 0] for one in range(len(steps)))
        reach = REACHES[index % len(REACHES)]
        rows = torch.cat([some_nodes(of_time, places, SET_SIZE, reach, source, centre) for of_time in of_times])
        sites = spatial.sites(where[rows])
        white = (spatial.nugget(where[rows]) + variance[rows]).diag()
        sets.append((terms(pairs(sites, sites), spatial.weights, spatial.lengths), white, time[rows], values[rows]))

    def loss(durations: Tensor) -> Tensor:
        total, current = durations.new_zeros(()), correlations(durations)
        for parts, white, times, anomaly in sets:
            root = torch.linalg.cholesky((parts * current[:, times][:, :, times]).sum(0) + white)
            squares = torch.linalg.solve_triangular(root, anomaly[:, None], upper=False).square().mean()
            # The set's own size is left free, so that a calm day does not pass for a lasting pattern.
            total = total + root.diagonal().log().sum() + len(root) / 2 * (squares + 1e-12).log()
        return total

    return correlations(*fit_positive(loss, [log_starts], pull=0.5, log_range=(-4, 4), iterations=12))
