"""Readings of a warped field, as the Gaussian readings of it that say the same.

A reading at a bound says "at or beyond". Noise is in the field's own units, so near a bound it is far from Gaussian.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pgd.errors import counted, require
from pgd.gaussian.inverses import tiles_of
from pgd.geostat.warps.propagation import Tile, propagate
from pgd.geostat.warps.warp import Warp
from pgd.inference import Case, Prior, Readings

WHOLE = 400  # readings that are taken together, as the cost is cubic
TILE = 128  # neighbours that are taken together, where there are more
REACH = 4.0  # a noisy reading this near to a bound, in standard deviations, has its likelihood tabulated
BINS = 12  # of that table
DEPTH = 0.6  # standard deviations beyond its bound that a value at it typically lies, give or take as much


@dataclass
class StandIns:
    """The case's variance `factor`, and each warped reading's `mean` and `std` given the others."""

    factor: float
    mean: Tensor
    std: Tensor

    def log_score(self, warp: Warp, y: Tensor) -> float:
        """How likely the others make each of the readings `y`, in sum."""
        error = (warp.forward(y) - self.mean) / self.std
        beyond = torch.special.log_ndtr(torch.where(y == warp.low, error, -error))
        return torch.where((y == warp.low) | (y == warp.high), beyond, -0.5 * error**2 - self.std.log()).sum().item()


def warps_of(prior: Prior) -> dict[int, Warp]:
    """By channel, without the fields that are only clipped."""
    return {at: warp for at, warp in getattr(prior.transform, "warps", {}).items() if not warp.clipped_only}


def with_measured(case: Case) -> Case:
    """With copies of the readings: one that stays as `measured`, and one for `stand_in` to change."""
    given = case.as_measured().readings
    measured, readings = (
        replace(given, value=given.value.astype(float), sigma=given.sigma.astype(float)) for _ in range(2)
    )
    return replace(case, readings=readings, measured=measured, warnings=list(case.warnings))


def warp_case(prior: Prior, case: Case) -> Case:
    """For a case that was not screened, and so has all its noise stated."""
    warped, used = with_measured(case), np.ones(len(case.readings), bool) if case.excluded is None else ~case.excluded
    factors = [
        stand_in(prior, warped, np.flatnonzero(used & (case.readings.field == channel))).factor
        for channel in set(case.used.field.tolist()) & set(warps_of(prior))
    ]
    return replace(warped, factor=float(np.exp(np.log(factors or [case.factor]).mean())))


def stand_in(prior: Prior, case: Case, rows: np.ndarray, nugget: np.ndarray | float = 0.0) -> StandIns:
    """Writes the stand-ins for these `rows` of one field. `nugget` is the level of any noise in the warped field."""
    measured, channel = case.as_measured().readings.select(rows), int(case.readings.field[rows[0]])
    warp, scale, (mean, covariance) = warps_of(prior)[channel], float(prior.fit.scale[channel]), prior.gaussian(case)
    value, sigma = torch.tensor(measured.value).double(), torch.tensor(measured.sigma).double().nan_to_num()
    nuggets = torch.tensor(np.zeros(len(rows)) + nugget)
    groups = list(
        tiles_of(torch.arange(len(rows)), torch.tensor(measured.points), WHOLE if len(rows) <= WHOLE else TILE)
    )
    tiles, centres = [], []
    for group in groups:
        observation = prior.fit.observe([measured.select(group.numpy())], prior.grid, case.operator)
        weights = observation.weights[~observation.blind]
        require(
            case.operator is None or ((weights >= 0).all() and ((weights.sum(1) - 1).abs() < 1e-4).all()),
            f"{prior.fields[channel]} is warped, so a reading must be a value or a mean of it, and "
            f"{type(case.operator).__name__} gives neither. Train a prior with --bounds none.",
        )
        centres.append(observation.read(prior.fit.physical(mean)[None].double())[0].cpu())
        matrix = covariance.matrix(observation).cpu()
        tiles.append(_tile(warp, matrix, value[group], sigma[group], nuggets[group], centres[-1], scale))
    factor = propagate(tiles, scaled=prior.background.leeway(prior, prior.fields[channel], case).vary_in_size)

    stand_ins = StandIns(factor.item(), torch.empty_like(value), torch.empty_like(value))
    for group, tile, centre in zip(groups, tiles, centres, strict=True):
        case.readings.value[rows[group.numpy()]] = (centre + scale * tile.values[0]).numpy()
        case.readings.sigma[rows[group.numpy()]] = (scale * (tile.variance + tile.nugget)[0].sqrt()).numpy()
        others, variance, _ = tile.left_out(factor)
        stand_ins.mean[group], stand_ins.std[group] = centre + scale * others[0], scale * variance[0].sqrt()
    return stand_ins


def stand_in_alone(prior: Prior, case: Case, rows: np.ndarray, noise: float) -> None:
    """Rough stand-ins, each from its reading alone, so that a fault spoils no other. A reading at a bound is taken to
    lie somewhat beyond it. Unstated noise is `noise` if that is not zero, and else stays unstated.
    """
    measured, channel = case.as_measured().readings.select(rows), int(case.readings.field[rows[0]])
    warp, depth = warps_of(prior)[channel], DEPTH * float(prior.fit.scale[channel])
    y, sigma = warp.snap(torch.tensor(measured.value).double()), torch.tensor(measured.sigma).double()
    sigma = sigma.nan_to_num(noise or math.nan)
    side = (y == warp.high).double() - (y == warp.low).double()
    least, most = (warp.forward(y + steps * sigma.nan_to_num()) for steps in (-2, 2))
    near = torch.minimum(y - warp.low, warp.high - y) <= 2 * sigma.nan_to_num()
    case.readings.value[rows] = ((least + most) / 2 + side * depth * ~(sigma > 0)).numpy()
    case.readings.sigma[rows] = torch.where(near, (most - least) / 2 + depth, _warped_noise(warp, y, sigma)).numpy()


def beyond_bounds(name: str, warp: Warp, readings: Readings, unit: str) -> str:
    """A warning of the readings that lie further beyond the bounds than their noise explains."""
    past = np.maximum(warp.low - readings.value, readings.value - warp.high)
    wrong = past > 5 * np.nan_to_num(readings.sigma) + 1e-6 * np.abs(readings.value).max()
    if not wrong.any():
        return ""
    return (
        f"{name} is {warp.span(unit)} in the prior, which {counted(int(wrong.sum()), 'reading')} cannot be, such as "
        f"{readings.value[past.argmax()]:g}. The maps keep within. Check the units, or train with other --bounds."
    )


def _warped_noise(warp: Warp, y: Tensor, sigma: Tensor) -> Tensor:
    return (warp.forward(y + sigma) - warp.forward(y - sigma)) / 2


def _tile(warp: Warp, matrix: Tensor, y: Tensor, sigma: Tensor, nugget: Tensor, centre: Tensor, scale: float) -> Tile:
    """Far from the bounds, the warp is as good as straight across a reading's noise."""
    y = torch.where(sigma > 0, y, warp.snap(y))
    vague = torch.minimum(y - warp.low, warp.high - y) <= REACH * sigma
    variance = torch.where(vague, matrix.diagonal() / 4 + 1e-6, (_warped_noise(warp, y, sigma) / scale) ** 2)
    starts, ends, log_heights = _likelihood(warp, y[vague, None], sigma[vague, None])
    starts, ends = ((end - centre[vague, None]) / scale for end in (starts, ends))
    values, nugget = (warp.forward(y) - centre) / scale, (nugget / scale) ** 2
    return Tile(matrix, values[None], variance[None], nugget[None], vague[None], starts, ends, log_heights)


def _likelihood(warp: Warp, y: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of the warped field, in intervals: below its limits, `BINS` between them, and above. `y` is `(m, 1)`."""
    first, last = ((y.clamp(warp.low, warp.high) + side * REACH * sigma).clamp(warp.low, warp.high) for side in (-1, 1))
    edges = first + (last - first) * torch.linspace(0, 1, BINS + 1)
    ones, (least, most) = torch.ones_like(y), warp.limits
    levels = torch.cat([warp.low * ones, (edges[:, 1:] + edges[:, :-1]) / 2, warp.high * ones], 1)
    starts = torch.cat([-math.inf * ones, warp.forward(edges[:, :-1]), most * ones], 1)
    ends = torch.cat([least * ones, warp.forward(edges[:, 1:]), math.inf * ones], 1)
    return starts, ends, (-0.5 * ((levels - y) / sigma) ** 2).nan_to_num(0, neginf=-math.inf)
