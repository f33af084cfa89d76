"""Finds a field's bounds in its cases, and the warp under which held-out cases are likeliest."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.special import log_ndtr

from pgd.numerics.truncated import log_density, mean_beyond
from pgd.prior.warp import Warp

POWERS = (1.0, 0.85, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.03)
NATURAL_TOPS = (1.0, 100.0)
"""The upper bounds of a fraction and of a percentage. They, and zero, need less evidence than other values."""
PILE_SHARE, PILE_HEIGHT, STRAY_SHARE = 0.005, 2, 0.001
"""A pile is an extreme value that this share of all values has, and so many times more than the values next to it.
The last share may lie beyond it."""
ROUNDING, TOUCHING = 1e-4, 0.02
"""How far values may pass a natural bound, as a share of their range; and how near they must come to one at which they
neither pile up nor gain by a warp, in standard deviations."""
GAIN = 0.05
"""The log-likelihood a value that a warp must gain, beyond two standard errors. Temperatures gain under 0.01."""
CENSORED_SHARE = 0.08
"""With less of the variance at its bounds, a field that gains by no power is only clipped."""
BLOCKS, MOST_NODES, GROUP, TOBIT_ITERATIONS, LARGEST_ERROR = 4, 384, 6, 40, 8.0


def find_warp(cases: Tensor, given: tuple[float, float] | None = None) -> Warp | None:
    """`cases (N, V)` are in the order of time, with NaN for gaps. Bounds that are `given` are not searched for."""
    lowest, highest = cases.nan_to_num(math.inf).amin(0), cases.nan_to_num(-math.inf).amax(0)
    cases = cases[:, lowest < highest]
    values = cases[cases.isfinite()]
    if not len(values) or ((values == values.min()) | (values == values.max())).all():
        return Warp(*given, clipped_only=True) if given else None
    least, most = values.min().item(), values.max().item()
    slack, near = ROUNDING * (most - least), TOUCHING * values.std().item()
    low, high = given or (_pile(values, (0.0,), slack), 0.0 - _pile(-values, (0.0, -1.0, -100.0), slack))
    floor = 0.0 if not given and math.isinf(low) and least >= 0 else low
    tops = [top for top in NATURAL_TOPS if most <= top + slack and floor == 0 and math.isinf(high) and not given][:1]
    if math.isinf(floor) and math.isinf(high):
        return None

    nodes = torch.randperm(cases.shape[1], generator=torch.Generator().manual_seed(0))[:MOST_NODES]
    sample, plain = cases[:, nodes].double(), Warp(floor, high)
    variance = (sample - sample.nanmean(0)).square().nanmean(0)
    at_bound = (sample <= floor) | (sample >= high)
    piled = at_bound.sum() >= PILE_SHARE * sample.isfinite().sum()
    censored = bool((at_bound.double().mean(0) * variance).sum() >= CENSORED_SHARE * variance.sum())
    touching = [(sample <= floor), (sample >= high)] if not piled else []
    for unusable in touching + [sample >= top for top in tops]:
        sample = sample.masked_fill(unusable, math.nan)  # their density would be infinite under one warp alone

    def score(warp: Warp) -> Tensor:
        return _censored_likelihood(sample, warp, variance) if piled else _joint_likelihood(sample, warp)

    best, best_score = plain, score(plain)
    for top in (high, *tops):
        scores = {warp: score(warp) for warp in (Warp(floor, top, power) for power in POWERS)}
        winner = max(scores, key=lambda warp: scores[warp].mean().item())
        gain = scores[winner] - best_score
        if gain.mean() - 2 * gain.std() / BLOCKS**0.5 > (0 if censored else GAIN):
            best, best_score = winner, scores[winner]
    if tops and most > tops[0] - near:
        best = replace(best, high=tops[0])
    if best.power < 1 or censored:
        return best
    best = replace(best, low=floor if floor == low or least < near else low, clipped_only=True)
    return None if math.isinf(best.low) and math.isinf(best.high) else best


def _pile(values: Tensor, natural: tuple[float, ...], slack: float) -> float:
    """The lowest value if many lie exactly there, and else minus infinity."""
    for bound in natural:
        if values.min() >= bound - slack and (values <= bound).sum() >= PILE_SHARE * len(values):
            return bound
    candidate = values.kthvalue(1 + int(STRAY_SHARE * len(values))).values
    count, others = (values == candidate).sum(), values[values > candidate]
    if count < max(8, PILE_SHARE * len(values)) or not len(others):
        return -math.inf
    # Rounded values repeat everywhere, so a pile must stand out from its neighbour.
    return float(str(candidate.numpy())) if count >= PILE_HEIGHT * (others == others.min()).sum() else -math.inf


def _blocks(count: int) -> list[Tensor]:
    """Masks of the held-out cases."""
    return [torch.arange(count) * BLOCKS // count == block for block in range(BLOCKS)]


def _censored_likelihood(cases: Tensor, warp: Warp, weights: Tensor) -> Tensor:
    """Each block's mean log-likelihood, with a censored Gaussian at each node. Nodes count by their `weights`."""
    z = warp.forward(cases)
    below, above = cases <= warp.low, cases >= warp.high
    between, scores = cases.isfinite() & ~below & ~above, []
    for held in _blocks(len(cases)):
        mean, std = _censored_fit(z[~held], below[~held], above[~held], warp.limits)
        error = ((z[held] - mean) / std).clamp(-LARGEST_ERROR, LARGEST_ERROR)
        density = log_density(error) - std.log() + warp.log_slope(cases[held])
        terms = torch.where(between[held], density, log_ndtr(torch.where(below[held], error, -error)))
        counted = cases[held].isfinite() * (between[~held].sum(0) > 2) * weights
        scores.append((terms.nan_to_num(0, 0, 0) * counted).sum() / counted.sum().clamp(min=1e-300))
    return torch.stack(scores)


def _censored_fit(z: Tensor, below: Tensor, above: Tensor, limits: tuple[float, float]) -> tuple[Tensor, Tensor]:
    """Each node's mean and standard deviation, by expectation-maximisation."""
    between, count = z.masked_fill(below | above, math.nan), z.isfinite().sum(0).clamp(min=1)
    sums, squares = between.nansum(0), between.square().nansum(0)
    mean = z.nanmean(0)
    std = first = (z - mean).square().nanmean(0).sqrt().clamp(min=1e-12)
    for _ in range(TOBIT_ITERATIONS):
        total, total_squares = sums, squares
        for side, limit, censored in zip((-1, 1), limits, (below.sum(0), above.sum(0)), strict=True):
            if math.isfinite(limit):
                shift = side * std * mean_beyond(side * (limit - mean) / std)
                total = total + censored * (mean + shift)
                total_squares = total_squares + censored * (mean**2 + std**2 + shift * (limit + mean))
        mean = total / count
        std = (total_squares / count - mean**2).clamp(min=0).sqrt().maximum(0.1 * first)
    return mean, std


def _joint_likelihood(cases: Tensor, warp: Warp) -> Tensor:
    """Each block's mean log-likelihood, with a Gaussian for each `GROUP` of nodes.

    Node by node a skewed field always gains by a warp. But if it is a sum of a few patterns, the warp spoils that.
    """
    size = max(1, min(GROUP, cases.shape[1], int(cases.isfinite().double().mean() ** 4 * len(cases)) // 8))
    cases = cases[:, : cases.shape[1] // size * size].unflatten(1, (-1, size)).transpose(0, 1)  # (group, case, node)
    whole, z, scores = cases.isfinite().all(2, keepdim=True), warp.forward(cases).nan_to_num(), []
    for held in _blocks(cases.shape[1]):
        fitted = whole & ~held[:, None]
        count = fitted.sum(1, keepdim=True)
        anomalies = z - (z * fitted).sum(1, keepdim=True) / count.clamp(min=1)
        covariance = (anomalies * fitted).mT @ anomalies / count.clamp(min=1)
        root = torch.linalg.cholesky(covariance + (1e-6 * covariance.diagonal(0, 1, 2) + 1e-200).diag_embed())
        errors = torch.linalg.solve_triangular(root, anomalies.mT, upper=False).mT.clamp(-LARGEST_ERROR, LARGEST_ERROR)
        terms = log_density(errors) - root.diagonal(0, 1, 2).log()[:, None] + warp.log_slope(cases)
        scores.append(terms[(whole & held[:, None] & (count > 2 * size)).expand_as(terms)].mean().nan_to_num())
    return torch.stack(scores)
