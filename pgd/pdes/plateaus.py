"""Initial states that are patches: two plateaus, and a little noise on each.

Diffusion hides a patch's edge from any Gaussian fit, and from a small network. But given its two levels, the edge is
the one whose solution is the draw's own final state, and a few solves find it.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from pgd.gaussian.fit import GaussianFit
from pgd.pdes.base import Fields, Problem

Plateaus = Mapping[str, list[list[float]]]
"""For each such field, the mean and the standard deviation of its lower and its upper plateau."""

FLATNESS = 0.1  # the most that a plateau's values spread, as a share of the step between the two
# These were tuned together, on validation cases of rd2 and rd3.
SOLVES = 10
SHARPENING = 0.7  # how much of the blur is undone
MEMORY = 0.4  # the share of each shift that later rounds repeat
EDGE_SLOPE = 4.0  # from the smooth level to the share of the upper plateau
SMOOTHING = 1 / 43  # the noise, as a share of the step, against which the covariance smooths an edge


def find_plateaus(fields: Fields) -> Plateaus:
    """Of these fields, `(case, x, y)`, those whose values fall into two tight groups."""
    plateaus = {}
    for name, field in fields.items():
        upper = field > (field.min() + field.max()) / 2
        if min(upper.sum(), (~upper).sum()) > 1:
            low, high = ([part.mean().item(), part.std().item()] for part in (field[~upper], field[upper]))
            if max(low[1], high[1]) < FLATNESS * (high[0] - low[0]):
                plateaus[name] = [low, high]
    return plateaus


def sharpen(
    problem: Problem, fit: GaussianFit, fields: Fields, parameters: Fields, plateaus: Plateaus, white: Tensor
) -> Fields:
    """The drawn `fields`, with those that have `plateaus` made flat, and roughened by `white (draw, C, X, Y)`.

    Each round moves the edges by Newton's step for a straight one: a shift of one node changes a final state that is
    blurred over `l` nodes by `1 / (sqrt(2 pi) l)` of the step. The field's own covariance keeps the shapes plausible,
    and each draw keeps its best round.
    """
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
    best, least = dict(levels), dict.fromkeys(plateaus, white.new_full((len(white), 1, 1), math.inf))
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
    return fields | {name: admissible[name] for name in plateaus}


def _sharpened(field: Tensor, length: float) -> Tensor:
    """Undoes some of a blur, so that an edge's finer bends converge too."""
    nx, ny = field.shape[-2:]
    frequencies = (
        torch.fft.fftfreq(nx, device=field.device)[:, None] ** 2 + torch.fft.rfftfreq(ny, device=field.device) ** 2
    )
    squared = (2 * math.pi * length) ** 2 * frequencies
    return torch.fft.irfft2(torch.fft.rfft2(field) * (1 + SHARPENING * squared) * (-squared / 16).exp(), (nx, ny))
