"""Initial states that are patches: two plateaus, and a little noise on each.

Diffusion hides a patch's edge from any Gaussian fit, and from a small network. But given its two levels, the edge is
the one whose solution is the draw's own final state, and a few solves find it.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from pgd.inference.batch import Batch
from pgd.pdes import Fields

Plateaus = Mapping[str, list[list[float]]]
"""For each such field, the mean and the standard deviation of its lower and its upper plateau."""

FLATNESS = 0.1
"""The most that a plateau's values spread, as a share of the step between the two."""
SOLVES, SHARPENING, MEMORY, EDGE_SLOPE, SMOOTHING = 10, 0.7, 0.4, 4.0, 1 / 43


def find_plateaus(fields: Fields) -> Plateaus:
    """Of these fields, `(case, x, y)`, those whose values fall into two tight groups."""
    found = {}
    for name, field in fields.items():
        upper = field > (field.min() + field.max()) / 2
        if min(upper.sum(), (~upper).sum()) > 1:
            low, high = ([part.mean().item(), part.std().item()] for part in (field[~upper], field[upper]))
            if max(low[1], high[1]) < FLATNESS * (high[0] - low[0]):
                found[name] = [low, high]
    return found


def sharpen(batch: Batch, x: Tensor, cases: Tensor, plateaus: Plateaus, white: Tensor) -> Tensor:
    """`x (row, C, X, Y)` with those fields as two plateaus, roughened by `white`. `cases` gives each row's case.

    Each round moves the edges by Newton's step for a straight one: a shift of one node changes a final state that is
    blurred over `l` nodes by `1 / (sqrt(2 pi) l)` of the step. The field's own covariance keeps the shapes plausible,
    and each draw keeps its best round.
    """
    problem, fit, fields, parameters = batch.problem, batch.fit, batch.fields(x), batch.parameters_of(cases)
    # The mean fields give the length, so that no draw depends on the others in its batch.
    blurs = problem.blurred_into(dict(zip(problem.fields, fit.mean, strict=True)))
    channels = {name: problem.fields.index(name) for name in plateaus}
    covariances = {name: fit.covariance.of_channels(range(own, own + 1)) for name, own in channels.items()}
    lows = {name: own[0][0] for name, own in plateaus.items()}
    steps = {name: own[1][0] - lows[name] for name, own in plateaus.items()}

    def smooth(name: str, share: Tensor) -> Tensor:
        mean, noise = (fit.mean[channels[name]] - lows[name]) / steps[name], SMOOTHING**2 * problem.grid.nodes
        kept = covariances[name].filter((share - mean)[:, None], lambda variance: variance / (variance + noise))
        return mean + kept[:, 0]

    levels = {name: smooth(name, (fields[name] - lows[name]) / steps[name]) for name in plateaus}
    owed: dict[str, Tensor | float] = dict.fromkeys(plateaus, 0.0)
    best, least = dict(levels), dict.fromkeys(plateaus, x.new_full((len(x), 1, 1), math.inf))
    for _ in range(SOLVES):
        shares = {name: ((level - 0.5) * EDGE_SLOPE + 0.5).clamp(0, 1) for name, level in levels.items()}
        trial = fields | {name: lows[name] + steps[name] * share for name, share in shares.items()}
        solved = problem.solve_estimate(trial, parameters)
        for name, share in shares.items():
            output, length = blurs[name]
            shift = math.sqrt(2 * math.pi) * length / steps[name] * _sharpened(fields[output] - solved[output], length)
            size = shift.norm(dim=(1, 2), keepdim=True)
            best[name], least[name] = levels[name].where(size < least[name], best[name]), size.minimum(least[name])
            owed[name] = owed[name] + MEMORY * shift  # which makes up for the smoothing's pull on curved edges
            level = smooth(name, share)
            slope = torch.hypot(*torch.gradient(level, dim=(1, 2)))
            levels[name] = smooth(name, level + slope * (shift + owed[name]).clamp(-0.6 * length, 0.6 * length))
    for name, (low, high) in plateaus.items():
        noise = white[:, channels[name]]
        fields[name] = torch.where(best[name] > 0.5, high[0] + high[1] * noise, low[0] + low[1] * noise)
    admissible = problem.admissible(fields, parameters)
    return batch.state(fields | {name: admissible[name] for name in plateaus})


def _sharpened(field: Tensor, length: float) -> Tensor:
    """Undoes some of a blur, so that an edge's finer bends converge too."""
    nx, ny = field.shape[-2:]
    frequencies = (
        torch.fft.fftfreq(nx, device=field.device)[:, None] ** 2 + torch.fft.rfftfreq(ny, device=field.device) ** 2
    )
    squared = (2 * math.pi * length) ** 2 * frequencies
    return torch.fft.irfft2(torch.fft.rfft2(field) * (1 + SHARPENING * squared) * (-squared / 16).exp(), (nx, ny))
