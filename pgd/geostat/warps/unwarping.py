"""Takes a result from the warped fields, in which every method works, back to the fields' own units and bounds."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pgd.geostat.warps.stand_ins import beyond_bounds
from pgd.geostat.warps.warp import Warp
from pgd.inference import Case, CaseResult, Prior
from pgd.inference.moments import normal_quantiles, set_quantiles
from pgd.inference.plausibility import rms
from pgd.observation import Observation, observe

ON_A_NODE = 0.999  # the weight of one node in a reading, allowing for rounded coordinates
MATCHING_ROUNDS = 20  # enough for boxes that overlap


def unwarp(prior: Prior, warps: dict[int, Warp], case: Case, result: CaseResult) -> CaseResult:
    case = case.as_measured()
    result = replace(result, readings=case.readings)
    for channel, warp in warps.items():
        name, readings = prior.fields[channel], case.used.of(channel)
        # Boxes are matched draw by draw. All else is done node by node, and takes quantiles to quantiles.
        boxes = len(readings) and not warp.clipped_only and (case.operator or readings.footprint is not None)
        count, quantiles = len(result.samples[name]), _take_quantiles(result, name)
        rows = torch.cat([torch.from_numpy(result.samples[name]), *([] if boxes else quantiles)]).double()
        rows = rows.clamp(warp.low, warp.high) if warp.clipped_only else warp.inverse(rows)
        draws = rows[:count]
        unread = prior.fit.inside[channel].cpu().clone()
        if len(readings):
            observation = observe(replace(readings, field=0 * readings.field), result.grid, unread[None], case.operator)
            unread &= observation.transpose(torch.ones_like(observation.values))[0, 0] == 0
            _pin(rows, observation, warp)
            if boxes:
                _match_means(draws, observation, warp)
            result.diagnostics[f"misfit/{name}"] = rms(observation.read(draws.nan_to_num()) - observation.values)
            if case.operator is None and (warning := beyond_bounds(name, warp, readings, prior.units.get(name, ""))):
                result.warnings.append(warning)
        # What was always at the bound, as open sea is, stays there unless it is read.
        usual = warp.snap(prior.mean()[channel].cpu().double())
        idle = unread & ~prior.fit.varying[channel].cpu() & ((usual == warp.low) | (usual == warp.high))
        rows[:, idle] = usual[idle]
        result.samples[name], result.bounds[name] = _single(draws, warp), warp.ends
        if len(rows) > count:
            set_quantiles(result, name, _single(rows[count:], warp))
    return result


def _take_quantiles(result: CaseResult, name: str) -> list[Tensor]:
    """Removes what is known exactly of a warped field, and gives its quantiles if it has any."""
    mean, std, quantiles = (known.pop(name, None) for known in (result.exact_mean, result.exact_std, result.quantiles))
    if quantiles is not None:
        return [torch.from_numpy(quantiles)]
    return [] if std is None else [normal_quantiles(torch.from_numpy(mean), torch.from_numpy(std))]


def _pin(draws: Tensor, observation: Observation, warp: Warp) -> None:
    """A stand-in leaves a small chance of rain at a dry gauge. An exact reading at a node leaves none."""
    weights, nearest = observation.weights.max(1)
    values = warp.snap(observation.values[0])
    exact_at_a_node = (observation.noise == 0) & ((weights - 1).abs() < 1 - ON_A_NODE)
    pinned = exact_at_a_node & ((values == warp.low) | (values == warp.high))
    draws.flatten(1)[:, observation.nodes.gather(1, nearest[:, None])[pinned, 0]] = values[pinned]


def _match_means(draws: Tensor, observation: Observation, warp: Warp) -> None:
    """A box's stand-in fixes the mean of the warped field, which is not the warp of its mean. So each box is shifted
    in the warped field until the draws meet their reading in the field's own units, to within its noise.
    """
    target, inside = warp.snap(observation.values), ~draws.isnan()
    reached = observation.read(draws.nan_to_num())
    target = reached.clamp(target - observation.noise, target + observation.noise).clamp(warp.low, warp.high)
    z, shares = warp.forward(draws).nan_to_num(), observation.transpose(torch.ones_like(target[:1]))[:, 0]
    for _ in range(MATCHING_ROUNDS):
        shifts = warp.forward(target) - warp.forward(observation.read(warp.inverse(z)))
        z += observation.transpose(shifts)[:, 0] / shares.clamp(min=1e-12)
    draws[inside] = warp.inverse(z)[inside]


def _single(draws: Tensor, warp: Warp) -> np.ndarray:
    """In single precision, and still within bounds that it cannot hold."""
    low, high = np.float32(warp.low), np.float32(warp.high)
    low = np.nextafter(low, high) if float(low) < warp.low else low
    high = np.nextafter(high, low) if float(high) > warp.high else high
    return draws.float().numpy().clip(low, high)
